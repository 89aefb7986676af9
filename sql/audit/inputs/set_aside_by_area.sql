-- Purpose: each area's units that are set aside, but for those that `unmatched` drops.
-- Grain: one row per source and area, the worst first. Units with no area share one row.
create table audit.set_aside_by_area as
with excluded as (
    {% for source in (sample, "census") %}
        select
            e.source as _source,
            {{ area_path | identifiers("s") }},
            {{ "coalesce(s._count, 1)" if source == "census" else "1" }} as _units,
            0 as _total
        from audit.excluded_rows as e
        inner join harmonised.{{ source }} as s on e.row = s._row
        where e.source = {{ source | literal }} and not e.is_dropped
        union all
    {% endfor %}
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
        if(
            list_count([{{ area_path | identifiers }}]) = {{ area_path | length }},
            [{{ area_path | identifiers }}],
            null
        ) as codes,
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
