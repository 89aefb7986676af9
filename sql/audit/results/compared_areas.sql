-- Purpose: each sampled area's model estimate against its direct one, in standard errors.
-- Grain: one row per model, indicator, line and area. A direct n_poor is mostly noise in the total.
{# Variables
    area: the level that is the area.
    by: the columns by which estimates are broken down.
    periods: the columns that hold the periods of area-level models.
#}
{% from "macros.sql" import all_known, all_null %}
{% from "audit/statistics.sql" import normal_score %}
create view audit.compared_areas as
with areas as (
    select
        model,
        indicator,
        line,
        estimate,
        mse,
        _direct as direct,
        case when mse > 0 and _direct_mse > 0 then _direct_mse end as direct_mse,
        _n_psu - 1 as psu_df,
        -- What the direct variance should be proportional to, by the model's estimate.
        case
            when indicator = 'fgt0' then estimate * (1 - estimate)
            when indicator like 'fgt%' then abs(estimate)
            else estimate ^ 2
        end / nullif(_n_sample, 0) as scale
    from audit.pairs
    where
        level = {{ area | literal }}
        and indicator != 'n_poor'
        -- Whole areas, but period by period, as a model over time has no estimate of all together.
        and {{ all_known(by | select("in", periods)) }}
        and {{ all_null(by | reject("in", periods)) }}
),

pooled as (
    select
        *,
        estimate - favg(estimate) over series as centred,
        scale * fsum(direct_mse) over series
        / nullif(fsum(scale + 0 * direct_mse) over series, 0) as pooled_mse
    from areas
    window series as (partition by model, indicator, line)
)

select
    model,
    indicator,
    line,
    estimate,
    mse,
    direct,
    direct_mse,
    centred,
    direct - estimate as gap,
    -- A sample that happens to hold few poor has too small a variance, so pooling sets a floor.
    case when direct_mse > 0 then greatest(direct_mse, pooled_mse) + mse end as variance,
    gap / sqrt(variance) as t,
    -- A variance from a few PSUs is itself noisy (Satterthwaite's degrees of freedom).
    least(psu_df * (variance / direct_mse) ^ 2, 1e6) as df,
    {{ normal_score("t", "df") }} as z
from pooled
