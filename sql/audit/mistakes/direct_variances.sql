-- Purpose: published variances that their estimates cannot have, or that do not suit them.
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
        if(_n_sample > 0, _n_sample, null) as n_sample,
        {{ is_bounded | literal }} and max(_estimate) over () <= 1 as is_rate,
        case
            -- A rate in percent has a check of its own.
            when {{ is_bounded | literal }}
                then round(_variance, 6) > 0.25 and max(_estimate) over () <= 1.5
            else sqrt(_variance) > 100 * max(abs(_estimate)) over ()
        end as is_impossible
    from harmonised.direct
    where isfinite(_estimate) and isfinite(_variance) and _variance >= 0
),

typical as (
    select
        -- Estimates differ by their sampling errors, and by the areas' true differences too.
        median(variance) / nullif(var_samp(estimate), 0) as over_spread,
        median(n_sample) as n_typical,
        median(estimate * (1 - estimate) / variance) filter (where is_rate) as n_effective,
        median(sqrt(variance * n_sample) / abs(estimate)) as cv_of_units,
        case
            when count(*) < 20 then null
            when over_spread > 3
                then format('{:,.1f} times that between the estimates', over_spread)
            when n_effective < 5 and coalesce(n_typical, 20) >= 20
                then format('like that of a random sample of only {:.1f} units', n_effective)
            when coalesce(n_effective > 20 * n_typical, cv_of_units < 0.03)
                then format('far too small for a sample of {:,.0f} units', n_typical)
        end as sign
    from areas
    where variance > 0 and estimate != 0
)

select
    count(*) filter (where a.is_impossible) as n_impossible,
    list(distinct a.area order by a.area) filter (where a.is_impossible) as impossible_areas,
    any_value(t.sign) as sign,
    (any_value(t.sign) is not null)::integer as is_implausible
from areas as a
cross join typical as t
