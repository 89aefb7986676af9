-- Purpose: the labels that the files give to the columns that were read, and to their codes.
-- Grain: one row per source, column and code.
create table meta.labels (
    source varchar,
    column_name varchar,
    code varchar,
    label varchar
)
