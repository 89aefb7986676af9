-- Purpose: each top-level place's share of the survey's weights, and of the census.
-- Grain: one row per top-level place with a sample in census areas.
{# Variables
    area_path: the levels down to the area.
    region: the top level.
    appends_survey: whether sampled units are added to a census that leaves them out.
    has_size: whether the survey gives each unit's persons.
    cluster: the survey's columns that name a cluster.
#}
{% from "audit/statistics.sql" import normal_score %}
create table audit.regional_weights as
with clusters as (
    select
        s.{{ region | identifier }} as place,
        s._strata as stratum,
        fsum(s._weight * coalesce(s._size, 1)) as w
    from harmonised.survey as s
    semi join harmonised.places as p on {{ area_path | same("s", "p") }}
    where s._weight > 0 and isfinite(s._weight * coalesce(s._size, 1))
    group by s._strata, {{ cluster | identifiers("s") }}
),

cells as (
    select
        place,
        count(*) as n,
        sum(count(*)) over (partition by stratum) as n_in_stratum,
        fsum(w) as w,
        fsum(w * w) as ww
    from clusters
    group by place, stratum
),

-- The variance of a domain's total, over clusters drawn with replacement within strata.
survey as (
    select
        place,
        sum(n) as n_clusters,
        fsum(w) as total,
        fsum(coalesce((n_in_stratum * ww - w * w) / nullif(n_in_stratum - 1, 0), ww)) as variance
    from cells
    group by place
),

census as (
    select
        {{ region | identifier }} as place,
        fsum(if({{ has_size | literal }}, coalesce(_n_persons, _n_units), _n_units)) as total
    from audit.places
    where _source = 'census' or {{ appends_survey | literal }}
    group by {{ region | identifier }}
),

-- Shares, so that weights on another scale are reported once, for the nation.
shares as (
    select
        s.place,
        s.n_clusters,
        s.total / sum(s.total) over () as survey_share,
        c.total / sum(c.total) over () as census_share,
        greatest(sqrt(greatest(s.variance, 0)) / sum(s.total) over (), 1e-9) as se
    from survey as s
    inner join census as c on s.place = c.place
    where c.total > 0
)

select
    place,
    survey_share,
    census_share,
    {{ normal_score("(survey_share - census_share) / se", "nullif(n_clusters - 1, 0)") }} as z,
    if(abs(z) > 4, abs(survey_share / census_share - 1), 0) as sure_gap
from shares
order by sure_gap desc, place asc
