-- Purpose: the SQL files as they ran, with the pipeline file's names filled in.
-- Grain: one row per execution of a file.
create table if not exists meta.sql (
    stage varchar,
    file varchar,
    sql varchar
)
