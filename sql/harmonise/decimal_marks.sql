-- Purpose: the decimal mark with which each column of text was read as numbers.
-- Grain: one row per source and column that needed one.
create table meta.decimal_marks (
    source varchar,
    column_name varchar,
    mark varchar
)
