-- Purpose: the diagnostics of Brown et al. (2001) over sampled areas, and the gain in precision.
-- Grain: one row per model, indicator and line. The three tests need 10 areas.
{% from "audit/labels.sql" import series_label %}
{% from "audit/statistics.sql" import chi_square_score, normal_score %}
create table audit.against_direct as
with pairs as (
    select
        model,
        indicator,
        line,
        estimate,
        mse,
        _direct,
        _direct_mse,
        _n_psu
    from audit.pairs
    where
        level = {{ area | literal }}
        -- Whole areas, but period by period, as a model over time has no estimate of all together.
        {% for name in by %}
            and {{ name | identifier }} is {{ "not null" if name in periods else "null" }}
        {% endfor %}
),

areas as (
    select
        model,
        indicator,
        line,
        estimate,
        _direct as direct,
        direct - estimate as gap,
        estimate - favg(estimate) over (partition by model, indicator, line) as centred,
        if(mse > 0 and _direct_mse > 0, _direct_mse + mse, null) as variance,
        if(variance > 0, mse, null) as model_mse,
        gap / sqrt(variance) as t,
        -- A direct variance from a few PSUs is itself noisy (Satterthwaite's degrees of freedom).
        least((_n_psu - 1) * (variance / _direct_mse) ^ 2, 1e6) as df,
        {{ normal_score("t", "df") }} as z
    from pairs
),

sums as (
    select
        model,
        indicator,
        line,
        count(*) as n_areas,
        count(z) as n_with_variance,
        nullif(regr_slope(direct, estimate), 'nan'::double) as slope,
        favg(direct) - slope * favg(estimate) as intercept,
        sqrt(favg(gap) ^ 2 + (slope - 1) ^ 2 * favg(centred ^ 2))
        / nullif(favg(abs(estimate)), 0) as bias,
        -- The score test of intercept 0 and slope 1, whatever each area's variance.
        (
            fsum(gap) ^ 2 * fsum((gap * centred) ^ 2)
            - 2 * fsum(gap) * fsum(gap * centred) * fsum(gap ^ 2 * centred)
            + fsum(gap * centred) ^ 2 * fsum(gap ^ 2)
        ) / nullif(fsum(gap ^ 2) * fsum((gap * centred) ^ 2) - fsum(gap ^ 2 * centred) ^ 2, 0)
            as score,
        fsum(z ^ 2) as wald,
        avg((abs(z) <= 1.96)::integer) as coverage,
        sqrt(fsum(variance) / fsum(model_mse) - 1) as precision_gain,
        if(n_with_variance >= 10, n_with_variance, null) as k
    from areas
    group by model, indicator, line
)

select
    s.model,
    s.indicator,
    s.line,
    {{ series_label("s") }} as series,
    s.n_areas,
    s.intercept,
    s.slope,
    s.bias,
    if(s.n_areas >= 10, {{ chi_square_score("s.score", "2") }}, null) as bias_z,
    s.bias * (bias_z > 3)::integer as sure_bias,
    s.n_with_variance,
    s.wald,
    {{ chi_square_score("s.wald", "s.k") }} as wald_z,
    s.coverage,
    (0.95 - s.coverage - 0.5 / s.k) / sqrt(0.95 * 0.05 / s.k) as coverage_z,
    s.precision_gain
from sums as s
order by s.model, s.indicator, s.line
