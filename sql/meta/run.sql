-- Purpose: the run that this warehouse belongs to.
-- Grain: one row.
create or replace table meta.run (
    run_id varchar,
    name varchar,
    status varchar,
    error varchar,
    exit_code integer,
    failed_stage varchar,
    format_version integer,
    seed bigint,
    started_at varchar,
    finished_at varchar,
    settings varchar,
    pipeline_file varchar
)
