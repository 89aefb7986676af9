-- Purpose: the combinations of by-values that persons have, numbered from 0.
-- Grain: one row per combination.
{# Variables
    by: the columns by which estimates are broken down.
#}
create table design.groups as
select
    *,
    row_number() over (order by {{ by | in_order }}) - 1 as _group
from (select distinct {{ by | identifiers }} from design.persons)
order by _group
