-- Purpose: the finest places, numbered in order of their codes.
-- Grain: one row per place.
create table harmonised.places as
with counted as (
    select distinct {{ levels | identifiers }}
    from staged.census_places
),

found as (
    from counted
    {% if appends_survey %}
        union
        select {{ levels | identifiers }}
        from harmonised.survey as s
        semi join counted as c on {{ area_path | same("s", "c") }}
    {% endif %}
)

select
    *,
    (row_number() over (order by {{ levels | in_order }}) - 1)::integer as _place
from found
where list_count([{{ area_path | identifiers }}]) = {{ area_path | length }}
order by _place
