-- Purpose: lets a domain's usable census rows stand for those set aside, so that levels add up.
-- Grain: one row per finest place and by-values.
{# Variables
    by: the columns by which estimates are broken down.
    path: the levels down to the finest that gets estimates.
#}
create table design.inflation as
with cells as (
    select
        {{ (path + by + ("_place",)) | identifiers("p") }},
        fsum(coalesce(p._size, 1) * coalesce(p._count, 1)) as _persons,
        fsum(if(e.row is null, p._size * p._count, 0)) as _usable
    from design.population as p
    left join audit.excluded_rows as e
        on e.source = if(p._row > 0, 'census', 'survey') and e.row = abs(p._row)
    group by all
),

domains as (
    select
        *,
        fsum(_persons) over domain as _domain_persons,
        fsum(_usable) over domain as _domain_usable
    from cells
    window domain as (partition by {{ (path + by) | identifiers }})
)

-- Persons in no domain with a usable row are shared among the place's other domains.
select
    {{ (by + ("_place",)) | identifiers }},
    _domain_persons / nullif(_domain_usable, 0)
    * fsum(_persons) over place / fsum(if(_domain_usable > 0, _persons, 0)) over place as _factor
from domains
window place as (partition by {{ path | identifiers }})
