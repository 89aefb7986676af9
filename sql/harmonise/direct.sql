-- Purpose: the published direct estimates, with the census's codes.
-- Grain: one row per area and by-values.
create table harmonised.direct as
select
    {{ levels | identifiers("m") }},
    {% for name in columns %}
        {{ name | recoded("s", changes.get(name)) }} as {{ name | identifier }},
    {% endfor %}
    s._row
from staged.direct as s
inner join staged.direct_places as m
    on {{ levels | found_in("s", "m") }}
order by s._row
