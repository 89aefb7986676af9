-- Purpose: the census under the pipeline's names and types, stored in order of place.
-- Grain: one row per unit.
create table harmonised.census as
with typed as (
    select
        {% for name, expression in columns.items() %}
            {{ expression }} as {{ name | identifier }},
        {% endfor %}
        _row
    from raw.census
)

select
    t.*,
    p._place
from typed as t
left join harmonised.places as p on {{ levels | same("t", "p") }}
order by p._place
