-- Purpose: the estimates that models owe, as a step of results.estimates and of audit.domains.
-- Grain: one row per model, indicator and line that was estimated anywhere, and domain.
with series as (
    select distinct
        model,
        indicator,
        line
    from results.modelled
    where model != 'direct'
)

select
    s.*,
    d.*
from series as s
cross join design.domains as d
