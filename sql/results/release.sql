-- Purpose: the estimates as they may be published, with suppressed values blanked.
-- Grain: one row per released model and indicator, domain and line.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
#}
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
    quality,
    _withheld as {{ "_withheld" if "withheld" in keys | map("lower") else "withheld" }}
from results.publishable
