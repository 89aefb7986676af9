-- Purpose: every check of the audit, and every remark that a stage made.
-- Grain: one row per check and model; waived and withheld parts of a failure have their own.
create table if not exists audit.checks (
    stage varchar,
    name varchar,
    model varchar,
    severity varchar,
    passed boolean,
    detail varchar,
    found varchar,
    expected varchar,
    remedy varchar,
    waiver varchar,
    suite varchar,
    cause varchar
)
