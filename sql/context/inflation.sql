-- Purpose: lets a place's usable census rows stand for those set aside.
-- Grain: one row per finest place.
{# Variables
    path: the levels down to the finest that gets estimates.
#}
create table design.inflation as
with places as (
    select
        {{ (path + ("_place",)) | identifiers("p") }},
        fsum(coalesce(p._size, 1) * coalesce(p._count, 1)) as _persons,
        fsum(if(e.row is null, p._size * p._count, 0)) as _usable
    from design.population as p
    left join audit.excluded_rows as e
        on e.source = if(p._row > 0, 'census', 'survey') and e.row = abs(p._row)
    group by all
)

select
    _place,
    coalesce(fsum(_persons) over reported / nullif(fsum(_usable) over reported, 0), 1) as _factor
from places
window reported as (partition by {{ path | identifiers }})
