-- Purpose: the estimates as they may be published, with suppressed values blanked.
-- Grain: one row per model, domain, indicator and line.
create view results.release as
select
    model,
    level,
    {{ keys | identifiers }},
    indicator,
    line,
    {% for value in ("estimate", "mse", "cv", "lower", "upper") %}
        case when quality = 'suppressed' then null else {{ value }} end as {{ value }},
    {% endfor %}
    n_sample,
    population,
    quality
from results.estimates
