-- Purpose: each area's units that are set aside, but for those that `unmatched` drops.
-- Grain: one row per source and area, the worst first. Units with no area share one row.
{# Variables
    area_path: the levels down to the area.
    sample: "survey", or "direct" for published estimates.
#}
{% from "macros.sql" import all_known %}
create table audit.set_aside_by_area as
with excluded as (
    select
        e.source as _source,
        {{ area_path | identifiers("s") }},
        1 as _units,
        0 as _total
    from audit.excluded_rows as e
    inner join harmonised.{{ sample }} as s on e.row = s._row
    where e.source = {{ sample | literal }} and not e.is_dropped
    union all
    select
        e.source as _source,
        {{ area_path | identifiers("c") }},
        coalesce(c._count, 1) as _units,
        0 as _total
    from audit.excluded_rows as e
    inner join harmonised.census as c on e.row = c._row
    where e.source = 'census' and not e.is_dropped
    union all
    select
        _source,
        {{ area_path | identifiers }},
        0 as _units,
        if(_source = 'census', _n_units, _n_rows) as _total
    from audit.places
),

labelled as (
    select
        _source as source,
        if({{ all_known(area_path) }}, [{{ area_path | identifiers }}], null) as codes,
        _units,
        _total
    from excluded
)

select
    source,
    array_to_string(codes, '/') as area,
    fsum(_total) as n_units,
    fsum(_units) as n_set_aside,
    coalesce(n_set_aside / nullif(n_units, 0), 0) as share
from labelled
group by source, codes
order by share desc, n_set_aside desc, source asc, area asc
