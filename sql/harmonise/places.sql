-- Purpose: the finest places, numbered in order of their codes.
-- Grain: one row per place.
{# Variables
    levels: the geography's levels, coarse to fine.
    area_path: the levels down to the area.
    appends_survey: whether sampled units are added to a census that leaves them out.
    adds_areas: whether they bring the areas that were sampled whole, which that census lacks.
#}
{% from "macros.sql" import all_known %}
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
        {% if not adds_areas %}
            semi join counted as c on {{ area_path | same("s", "c") }}
        {% endif %}
    {% endif %}
)

select
    *,
    (row_number() over (order by {{ levels | in_order }}) - 1)::integer as _place
from found
where {{ all_known(area_path) }}
order by _place
