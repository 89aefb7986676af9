-- Purpose: the rows set aside, and why.
-- Grain: one row per source and row.
create table audit.excluded_rows (
    source varchar,
    row bigint,
    reason varchar,
    scope varchar
)
