-- Purpose: the ties at each area's highest welfare, where a cap shows even after deflating.
-- Grain: one row, or none if the ties are too few to judge.
{# Variables
    area_path: the levels down to the area.
#}
create table audit.area_maxima as
with ranked as (
    select
        count(*) as n,
        row_number() over (partition by {{ area_path | identifiers }} order by _welfare desc)
            as position
    from harmonised.survey
    where isfinite(_welfare) and _welfare > 0
    group by {{ area_path | identifiers }}, _welfare
),

ties as (
    select
        position,
        count(*) as n_values,
        sum(n) as n_rows,
        1 + sum(n - 1) as n_ties
    from ranked
    group by position
)

select
    'welfare of their area' as quantity,
    'highest' as side,
    list(n_ties::bigint order by position)[:4] as counts,
    sum(n_values)::bigint as n_values,
    sum(n_rows) as n_all
from ties
having arg_min(n_ties, position) >= 15 and count(*) >= 10
