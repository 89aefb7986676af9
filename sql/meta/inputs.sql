-- Purpose: the files that the run was given.
-- Grain: one row per setting and file.
create or replace table meta.inputs (
    setting varchar,
    path varchar,
    n_bytes bigint,
    sha256 varchar
)
