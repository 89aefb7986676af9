-- Purpose: each covariate's mean and spread in both sources, side by side.
-- Grain: one row per covariate, category and place in which both have values.
create view audit.moments as
with survey as (
    select
        covariate,
        place,
        sum(n)::bigint as n,
        fsum(w) as w,
        fsum(ww) as ww,
        round(fsum(clusters)) as clusters,
        fsum(cluster_ww) as cluster_ww
    from audit.survey_profile
    group by covariate, place
),

census as (
    select
        covariate,
        place,
        fsum(w) as w
    from audit.census_profile
    group by covariate, place
),

terms as (
    select
        covariate,
        category,
        place
    from audit.survey_profile
    union
    select
        covariate,
        category,
        place
    from audit.census_profile
)

select
    t.covariate,
    t.category,
    t.place,
    st.n as n_survey,
    st.clusters as n_clusters,
    st.w * st.w / st.ww as effective_n,
    coalesce(s.x1, 0) / st.w as survey_mean,
    coalesce(c.x1, 0) / ct.w as census_mean,
    case
        when t.category is null then s.smallest
        else (survey_mean > 1 - 1e-12)::double
    end as survey_min,
    case when t.category is null then s.largest else (survey_mean > 0)::double end as survey_max,
    case
        when t.category is null then c.smallest
        else (census_mean > 1 - 1e-12)::double
    end as census_min,
    case when t.category is null then c.largest else (census_mean > 0)::double end as census_max,
    case
        when survey_min = survey_max then 0
        else sqrt(greatest(s.x2 / st.w - survey_mean ^ 2, 0))
    end as survey_sd,
    case
        when census_min = census_max then 0
        else sqrt(greatest(c.x2 / ct.w - census_mean ^ 2, 0))
    end as census_sd,
    (
        (s.x4 - 4 * survey_mean * s.x3 + 6 * survey_mean ^ 2 * s.x2) / st.w - 3 * survey_mean ^ 4
    ) / nullif(survey_sd, 0) ^ 4 as survey_kurtosis,
    -- The linearised variance of a ratio, over clusters drawn with replacement.
    (
        coalesce(s.cluster_xx - 2 * survey_mean * s.cluster_xw, 0) + survey_mean ^ 2 * st.cluster_ww
    ) / st.w ^ 2 * st.clusters / nullif(st.clusters - 1, 0) as cluster_variance
from terms as t
inner join survey as st on {{ ("covariate", "place") | same("t", "st") }}
inner join census as ct on {{ ("covariate", "place") | same("t", "ct") }}
left join audit.survey_profile as s on {{ ("covariate", "category", "place") | same("t", "s") }}
left join audit.census_profile as c on {{ ("covariate", "category", "place") | same("t", "c") }}
