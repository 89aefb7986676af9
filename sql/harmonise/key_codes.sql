-- Purpose: whether storage or an expression has merged the codes of places, strata, PSUs or ids.
-- Grain: one row per source, key column and kind of fault.
create table audit.key_codes (
    term varchar,
    fault varchar,
    n_faults integer,
    detail varchar
)
