-- Purpose: the candidate covariates that no model may choose, and why.
-- Grain: one row per covariate.
create table audit.withheld (
    covariate varchar,
    reason varchar
)
