-- Purpose: how much of each source lies in each finest place, from one pass over the census.
-- Grain: one row per source and finest place. Census rows with no area share one row.
{# Variables
    levels: the geography's levels, coarse to fine.
    area_path: the levels down to the area.
    sample: "survey", or "direct" for published estimates.
#}
create table audit.places as
with census as (
    select
        _place,
        count(*) as n_rows,
        fsum(coalesce(_count, 1)) as n_units,
        fsum(coalesce(_count, 1) * coalesce(_size, 1)) as n_persons
    from harmonised.census
    group by _place
)

select
    'census' as _source,
    {{ levels | identifiers("p") }},
    c.n_rows as _n_rows,
    c.n_units as _n_units,
    c.n_persons as _n_persons
from census as c
left join harmonised.places as p on c._place = p._place
union all by name
{% if sample == "survey" %}
    select
        'survey' as _source,
        {{ levels | identifiers }},
        count(*) as _n_rows,
        count(*) as _n_units
    from harmonised.survey
    group by {{ levels | identifiers }}
{% else %}
    select
        'direct' as _source,
        {{ area_path | identifiers }},
        count(*) as _n_rows,
        coalesce(fsum(_n_sample) filter (where isfinite(_n_sample)), count(*)) as _n_units
    from harmonised.direct
    where _estimate is not null
    group by {{ area_path | identifiers }}
{% endif %}
