-- Purpose: the survey as the estimators see it, with its context covariates.
-- Grain: one row per unit in the direct estimates. Those in the models have a _position.
create table design.survey as
with usable as (
    select
        s.*,
        if(e.row is null, count(*) over (partition by e.row is null order by s._row) - 1, null)
            as _position
    from harmonised.survey as s
    left join audit.excluded_rows as e on e.source = 'survey' and s._row = e.row
    where e.scope is distinct from 'all'
)

select
    {% for covariate in context %}
        {{ ("c_" ~ covariate.level) | identifier }}.{{ covariate.name | identifier }},
    {% endfor %}
    u.*
from usable as u
{% for level, path in paths.items() %}
    {% set alias = ("c_" ~ level) | identifier %}
    left join context.{{ level | identifier }} as {{ alias }}
        on {{ path | same("u", alias) }}
{% endfor %}
order by u._row
