-- Purpose: as design.inflation, for the models that keep the sampled units' welfare.
-- Grain: one row per finest place.
{# Variables
    path: the levels down to the finest that gets estimates.
#}
create table design.linked_inflation as
with units as (
    select
        {{ (path + ("_place",)) | identifiers("p") }},
        coalesce(p._size, 1) as _size,
        coalesce(p._count, 1) as _count,
        e.row is null as _is_usable,
        l._row is not null and (e.row is not null or p._count = 1) as _is_observed
    from design.population as p
    left join design.links as l on p._row = l._row
    left join audit.excluded_rows as e
        on e.source = if(p._row > 0, 'census', 'survey') and e.row = abs(p._row)
),

places as (
    select
        {{ (path + ("_place",)) | identifiers }},
        fsum(_size * _count) as _persons,
        fsum(if(_is_observed, _size, 0)) as _observed,
        fsum(if(_is_usable and not _is_observed, _size * _count, 0)) as _predicted
    from units
    group by all
),

totals as (
    select
        _place,
        fsum(_persons) over reported as persons,
        fsum(_observed) over reported as observed,
        fsum(_predicted) over reported as predicted
    from places
    window reported as (partition by {{ path | identifiers }})
)

-- An observed unit stands for itself, unless nobody else can stand for those set aside.
select
    _place,
    if(predicted > 0, (persons - observed) / predicted, 1) as _factor,
    if(predicted = 0 and observed > 0, persons / observed, 1) as _observed_factor
from totals
