-- Purpose: the census's persons in units over twice as large as any in the survey.
-- Grain: one row per area, the worst first.
{# Variables
    area_path: the levels down to the area.
#}
create table audit.large_units as
with survey as (
    select greatest(2 * max(_size), 30) as largest
    from harmonised.survey
    where isfinite(_size)
)

select
    concat_ws('/', {{ area_path | identifiers("p") }}) as area,
    coalesce(fsum(c.n_persons) filter (where c.size > s.largest), 0) / fsum(c.n_persons) as share
from audit.size_counts as c
inner join harmonised.places as p on c._place = p._place
cross join survey as s
group by {{ area_path | identifiers("p") }}
having fsum(c.n_persons) > 0
order by share desc, area asc
