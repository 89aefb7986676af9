-- Purpose: the covariates of area-level models: the context of each area and of the places above.
-- Grain: one row per area.
create table design.areas as
select
    {% for covariate in covariates %}
        {{ ("c_" ~ covariate.level) | identifier }}.{{ covariate.name | identifier }},
    {% endfor %}
    {{ area_path | identifiers("a") }}
from context.{{ area_path[-1] | identifier }} as a
{% for level, path in paths.items() %}
    {% set alias = ("c_" ~ level) | identifier %}
    left join context.{{ level | identifier }} as {{ alias }}
        on {{ path | same("a", alias) }}
{% endfor %}
order by {{ area_path | identifiers("a") }}
