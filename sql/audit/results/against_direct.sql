-- Purpose: the diagnostics of Brown et al. (2001) over sampled areas, and the gain in precision.
-- Grain: one row per model, indicator and line. The three tests need 10 areas.
{% from "audit/labels.sql" import series_label %}
{% from "audit/statistics.sql" import chi_square_score %}
create table audit.against_direct as
with sums as (
    select
        model,
        indicator,
        line,
        count(*) as n_areas,
        count(z) as n_with_variance,
        nullif(regr_slope(direct, estimate), 'nan'::double) as slope,
        favg(direct) - slope * favg(estimate) as intercept,
        fsum(gap) as shift,
        fsum(gap * centred) as covariation,
        -- Using the same sample adds up to its MSE to a true model's covariation with the gap.
        covariation - least(greatest(covariation, 0), coalesce(fsum(mse), 0)) as tilt,
        sqrt((shift ^ 2 / n_areas + tilt ^ 2 / nullif(fsum(centred ^ 2), 0)) / n_areas)
        / nullif(favg(abs(estimate)), 0) as bias,
        -- The score test of no shift and no tilt, whatever each area's variance.
        (
            shift ^ 2 * fsum((gap * centred) ^ 2)
            - 2 * shift * tilt * fsum(gap ^ 2 * centred)
            + tilt ^ 2 * fsum(gap ^ 2)
        ) / nullif(fsum(gap ^ 2) * fsum((gap * centred) ^ 2) - fsum(gap ^ 2 * centred) ^ 2, 0)
            as score,
        fsum(z ^ 2) as wald,
        avg((abs(z) <= 1.96)::integer) as coverage,
        sqrt(fsum(direct_mse) / fsum(if(direct_mse > 0, mse, null))) as precision_gain,
        if(n_with_variance >= 10, n_with_variance, null) as k
    from audit.compared_areas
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
