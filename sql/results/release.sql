-- Purpose: the estimates as they may be published, with suppressed values blanked.
-- Grain: one row per model, domain, indicator and line.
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
    case when quality = 'suppressed' then null else estimate end as estimate,
    case when quality = 'suppressed' then null else mse end as mse,
    case when quality = 'suppressed' then null else cv end as cv,
    case when quality = 'suppressed' then null else lower end as lower,
    case when quality = 'suppressed' then null else upper end as upper,
    n_sample,
    population,
    quality
from results.estimates
