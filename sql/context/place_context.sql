-- Purpose: the context covariates that unit-level models may use, from every level.
-- Grain: one row per finest place.
create table design.place_context as
select
    {% for covariate in context %}
        {{ ("c_" ~ covariate.level) | identifier }}.{{ covariate.name | identifier }},
    {% endfor %}
    p._place
from harmonised.places as p
{% for level, path in paths.items() %}
    {% set alias = ("c_" ~ level) | identifier %}
    left join context.{{ level | identifier }} as {{ alias }}
        on {{ path | same("p", alias) }}
{% endfor %}
order by p._place
