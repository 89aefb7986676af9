-- Purpose: the models' national poverty rates, where the survey's own rate gives no warning.
-- Grain: one row per model and line.
{# Variables
    by: the columns by which estimates are broken down.
#}
{% from "macros.sql" import all_null %}
create table audit.national_rates as
with rates as (
    select
        model,
        line,
        max(estimate / if(indicator = 'n_poor', nullif(population, 0), 1)) as rate
    from results.estimates
    where level = 'national' and indicator in ('fgt0', 'n_poor') and {{ all_null(by) }}
    group by model, line
)

select
    m.model,
    m.line,
    m.rate
from rates as m
left join rates as d on d.model = 'direct' and m.line is not distinct from d.line
where m.model != 'direct' and coalesce(d.rate, 0) <= 0.95
order by m.model, m.line
