-- Purpose: published variances that their estimates cannot have, or that are too large for them.
-- Grain: one row.
{# Variables
    area_path: the levels down to the area.
    is_bounded: whether the indicator lies between 0 and 1.
#}
create table audit.direct_variances as
with areas as (
    select
        concat_ws('/', {{ area_path | identifiers }}) as area,
        _estimate as estimate,
        _variance as variance,
        case
            -- A rate in percent has a check of its own.
            when {{ is_bounded | literal }} then _variance > 0.25 and max(_estimate) over () <= 1.5
            else sqrt(_variance) > 100 * max(abs(_estimate)) over ()
        end as is_impossible
    from harmonised.direct
    where isfinite(_estimate) and isfinite(_variance) and _variance >= 0
)

select
    count(*) filter (where is_impossible) as n_impossible,
    list(distinct area order by area) filter (where is_impossible) as impossible_areas,
    -- Estimates differ by their sampling errors, and by the areas' true differences too.
    if(count(*) >= 20, median(variance) / nullif(var_samp(estimate), 0), null) as over_spread
from areas
