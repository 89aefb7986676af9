-- Purpose: the published direct estimates that the audit did not set aside.
-- Grain: one row per row of harmonised.direct that has an estimate.
{# Variables
    area_path: the levels down to the area.
    by: the columns by which estimates are broken down.
#}
create view design.direct as
select
    {{ (area_path + by) | identifiers("d") }},
    d._estimate,
    d._variance,
    d._n_sample,
    d._row
from harmonised.direct as d
anti join audit.excluded_rows as e on e.source = 'direct' and d._row = e.row
where d._estimate is not null
