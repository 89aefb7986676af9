-- Purpose: the files that were read, and how.
-- Grain: one row per source and file.
create table meta.files (
    source varchar,
    position integer,
    file varchar,
    n_rows bigint,
    detected varchar
)
