-- Purpose: unit covariates that no unit-level model may use.
-- Grain: one row per covariate.
create table audit.withheld (
    covariate varchar,
    reason varchar
)
