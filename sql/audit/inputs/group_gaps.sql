-- Purpose: the rows that count in the totals but in no group, for lack of a `by` value.
-- Grain: one row per source and by-column.
{# Variables
    by: the columns by which estimates are broken down.
#}
create view audit.group_gaps as
select
    source,
    covariate as column_name,
    term,
    n_missing,
    share_missing
from audit.columns
where covariate in [{{ by | literals }}] and source != 'direct'
