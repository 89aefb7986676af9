-- Purpose: every model's estimates with their errors. Suppressed values are kept here.
-- Grain: one row per model, domain, indicator and line.
create table results.estimates as
with series as (
    select distinct
        model,
        indicator,
        line
    from model.estimates
    where model != 'direct'
),

-- A domain whose census rows were all set aside still gets its row, with no estimate.
wanted as (
    select
        s.*,
        {{ (("level",) + keys) | identifiers("d") }}
    from series as s
    cross join design.domains as d
    union by name
    select {{ (("model", "level", "indicator", "line") + keys) | identifiers }}
    from model.estimates
)

select
    w.model,
    w.level,
    {{ keys | identifiers("w") }},
    w.indicator,
    w.line,
    e.estimate,
    e.mse,
    e.cv,
    e.lower,
    e.upper,
    coalesce(e.n_sample, 0)::bigint as n_sample,
    d.population,
    case
        when e.estimate is null or e.cv > 0.333 then 'suppressed'
        when e.cv <= 0.166 then 'ok'
        else 'caution'
    end as quality
from wanted as w
left join model.estimates as e
    on {{ (("model", "level", "indicator", "line") + keys) | same("w", "e") }}
left join design.domains as d on {{ (("level",) + keys) | same("w", "d") }}
order by
    w.model,
    w.indicator,
    w.line,
    {% for key in keys %}
        w.{{ key | identifier }} nulls first{{ "," if not loop.last }}
    {% endfor %}
