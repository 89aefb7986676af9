-- Purpose: the stages that the run reached, and their timings.
-- Grain: one row per stage.
create or replace table meta.stages (
    position integer,
    stage varchar,
    status varchar,
    seconds double,
    reused_from varchar
)
