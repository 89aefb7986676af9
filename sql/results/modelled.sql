-- Purpose: what the estimators returned, before and after benchmarking.
-- Grain: one row per model, domain, indicator and line that was estimated.
create view results.modelled as
from model.estimates
union all by name
from model.benchmarked_estimates
