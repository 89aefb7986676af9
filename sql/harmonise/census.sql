-- Purpose: the census under the pipeline's names and types, stored in order of place.
-- Grain: one row per unit.
create table harmonised.census as
with numbered as (
    select
        c.*,
        p._place
    from staged.census_places as c
    left join harmonised.places as p on {{ levels | same("c", "p") }}
)

select
    {{ levels | identifiers("m") }},
    {% for name in columns %}
        {{ name | recoded("s", changes.get(name)) }} as {{ name | identifier }},
    {% endfor %}
    s._row,
    m._place
from staged.census as s
inner join numbered as m
    on {{ levels | found_in("s", "m") }}
order by m._place, s._row
