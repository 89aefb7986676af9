-- Purpose: every covariate that a model could use, and where it comes from.
-- Grain: one row per covariate.
create table design.covariates (
    name varchar,
    kind varchar,
    source varchar,
    description varchar,
    level varchar,
    category varchar,
    is_offered boolean
)
