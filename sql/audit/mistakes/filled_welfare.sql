-- Purpose: how far the survey's commonest positive welfare stands out from the next.
-- Grain: one row, if welfare has 50 values.
create table audit.filled_welfare as
with counted as (
    select count(*) as n
    from harmonised.survey
    where isfinite(_welfare) and _welfare > 0
    group by _welfare
)

select
    max(n) as n_rows,
    max(n) / sum(n) as share,
    if(n_rows >= 10 and n_rows > 4 * max(n, 2)[2], share, 0) as sure_share
from counted
having count(*) >= 50
