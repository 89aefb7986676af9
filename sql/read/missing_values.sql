-- Purpose: the values that were read as missing.
-- Grain: one row per source, column and spelling.
create table audit.missing_values (
    source varchar,
    column_name varchar,
    spelling varchar,
    n_rows bigint
)
