-- Purpose: what each stage added to the warehouse, by which a later run checks what it reuses.
-- Grain: one row per stage and table or view that it created or added to.
create table meta.contents (
    position integer,
    stage varchar,
    relation varchar,
    kind varchar,
    n_columns integer,
    n_rows bigint,
    digest varchar
)
