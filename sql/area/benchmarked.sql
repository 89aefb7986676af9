-- Purpose: the estimates of the models that have a benchmark, after benchmarking.
-- Grain: one row per model, domain, indicator and line.
create table model.benchmarked_estimates as
select * from model.estimates
where false
