-- Purpose: the codes that changed by spelling, label, recode map or crosswalk.
-- Grain: one row per source, column, code found and harmonised code.
create table audit.changed_codes (
    source varchar,
    column_name varchar,
    found varchar,
    code varchar,
    n_rows bigint
)
