-- Purpose: the survey as the estimators see it, with its context covariates.
-- Grain: one row per unit in the direct estimates. Those in the models have a _position.
create table design.survey as
with usable as (
    select
        s.*,
        e.row is null as _is_modelled
    from harmonised.survey as s
    left join audit.excluded_rows as e on e.source = 'survey' and s._row = e.row
    where e.scope is distinct from 'all'
)

select
    u.* exclude (_is_modelled),
    {% for covariate in context %}
        {{ ("c_" ~ covariate.level) | identifier }}.{{ covariate.name | identifier }},
    {% endfor %}
    if(u._is_modelled, count(*) over (partition by u._is_modelled order by u._row) - 1, null)
        as _position
from usable as u
{% for level, path in paths.items() %}
    {% set alias = ("c_" ~ level) | identifier %}
    left join context.{{ level | identifier }} as {{ alias }}
        on {{ path | same("u", alias) }}
{% endfor %}
order by u._row
