-- Purpose: the software that made the run.
-- Grain: one row per package.
create or replace table meta.versions (
    package varchar,
    version varchar
)
