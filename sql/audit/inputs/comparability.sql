-- Purpose: how far each covariate in the weighted survey is from the census.
-- Grain: one row per covariate, category and place; the worst rows come first.
{# Variables
    required: the covariates that cannot be withheld.
#}
{% from "audit/statistics.sql" import normal_score %}
create table audit.comparability as
with moments as materialized (
    from audit.moments
),

differences as (
    select
        m.*,
        if(
            abs(m.survey_mean - m.census_mean) <= 1e-6 * abs(m.census_mean),
            0,
            m.survey_mean - m.census_mean
        ) as difference,
        -- Within a place a covariate may hardly vary, which would magnify any difference.
        greatest(sqrt((m.survey_sd ^ 2 + m.census_sd ^ 2) / 2), least(n.survey_sd, n.census_sd))
            as scale,
        sqrt(greatest(m.cluster_variance, m.census_sd ^ 2 / m.effective_n)) as se,
        -- A sample that missed the few clusters with some trait also underrates its own error.
        n.cluster_variance * n.effective_n / nullif(n.survey_sd, 0) ^ 2 as design_effect,
        if(n.census_min >= 0 and n.census_max <= 1, m.census_sd, 0)
        * sqrt(greatest(design_effect, 0) / m.effective_n) as expected_se,
        greatest(m.survey_kurtosis, n.survey_kurtosis, 3) - 1 as variance_of_squares,
        greatest(m.census_max - m.census_min, n.census_sd) as census_width,
        -- No sampling error explains a mean beyond every value of the other source.
        m.n_survey >= 10 and m.category is null and (
            m.survey_mean not between n.census_min and n.census_max
            or m.census_mean not between n.survey_min and n.survey_max
        ) as is_off_scale
    from moments as m
    inner join moments as n
        on {{ ("covariate", "category") | same("m", "n") }} and n.place is null
),

scored as (
    select
        *,
        if(difference = 0, 0, difference / scale) as standardised_difference,
        {{ normal_score("if(difference = 0, 0, difference / se)", "nullif(n_clusters - 1, 0)") }}
            as z,
        -- Regions are many, so chance alone goes further there.
        coalesce(abs(z) > if(place is null, 3, 4), false) or is_off_scale as is_beyond_error,
        if(category is null, nullif(survey_sd, 0) / nullif(census_sd, 0), null) as spread_ratio,
        -- A place may have few clusters, and a covariate may be nearly constant within each.
        if(place is null, 3 / sqrt(effective_n), 4 / sqrt(least(effective_n, n_clusters)))
        * sqrt(variance_of_squares) < 2 * abs(ln(spread_ratio)) as is_spread_beyond_error
    from differences
)

select
    covariate,
    category,
    place,
    concat_ws('=', covariate, category) || coalesce(' in ' || place, '') as term,
    covariate in [{{ required | literals }}] as is_required,
    n_survey,
    survey_mean,
    census_mean,
    survey_sd,
    census_sd,
    survey_min,
    survey_max,
    census_min,
    census_max,
    standardised_difference,
    z,
    spread_ratio,
    abs(standardised_difference) as gap,
    if(is_beyond_error, gap, 0) as sure_gap,
    if(is_spread_beyond_error, greatest(spread_ratio, 1 / spread_ratio), 1) as sure_spread_factor,
    greatest(survey_max - census_max, census_min - survey_min, 0)
    / nullif(census_width, 0) as survey_overreach,
    is_beyond_error and abs(difference) > 3 * coalesce(expected_se, 0) as is_clear
from scored
order by place is not null, gap desc, covariate asc, category asc, place asc
