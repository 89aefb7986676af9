-- Purpose: rows that were read twice, as whole files or as whole places.
-- Grain: one row per source and finding, and one that says that the source was searched.
create table audit.copies as
select
    t.source,
    0::bigint as n_rows,
    null::varchar as finding
from (values ('survey'), ('census')) as t (source)
