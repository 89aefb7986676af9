-- Purpose: every check of the audit, and every remark that a stage made.
-- Grain: one row per check.
create table if not exists audit.checks (
    stage varchar,
    name varchar,
    model varchar,
    severity varchar,
    passed boolean,
    detail varchar
)
