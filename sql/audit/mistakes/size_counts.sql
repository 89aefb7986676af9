-- Purpose: the census's units by size, from one pass.
-- Grain: one row per finest place and size. A size is rounded if it is not whole.
create table audit.size_counts as
select
    _place,
    round(_size) as size,
    count(*) as n_rows,
    fsum(coalesce(_count, 1)) as n_units,
    fsum(coalesce(_count, 1) * _size) as n_persons
from harmonised.census
where _size > 0 and isfinite(_size * coalesce(_count, 1))
group by all
order by all
