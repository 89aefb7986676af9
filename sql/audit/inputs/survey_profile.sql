-- Purpose: weighted moments of the survey's covariates in census areas, with their sampling error.
-- Grain: one row per covariate, category and place: the nation, or a top-level one with 10 units.
{# Variables
    area_path: the levels down to the area.
    region: the top level.
    numeric: the numeric covariates to compare.
    categorical: the categorical covariates to compare.
    cluster: the survey's columns that name a cluster.
    counts_persons: whether the survey's households are compared with a census of persons.
#}
create table audit.survey_profile as
with observed as (
    select
        s._weight{{ " * s._size" if counts_persons }} as w,
        hash({{ cluster | identifiers("s") }}) as cluster,
        if(
            count(*) over (partition by s.{{ region | identifier }}) >= 10,
            s.{{ region | identifier }},
            null
        ) as region,
        unnest([
            {% for name in numeric %}
                {
                    'covariate': {{ name | literal }},
                    'category': null::varchar,
                    'x': s.{{ name | identifier }}
                },
            {% endfor %}
            {% for name in categorical %}
                {
                    'covariate': {{ name | literal }},
                    'category': s.{{ name | identifier }},
                    'x': if(s.{{ name | identifier }} is null, null, 1)
                },
            {% endfor %}
        ], recursive := true)
    from harmonised.survey as s
    semi join harmonised.places as p on {{ area_path | same("s", "p") }}
    where s._weight > 0 and isfinite(s._weight)
),

cells as (
    select
        o.covariate,
        o.category,
        o.region,
        o.cluster,
        count(*) as n,
        fsum(o.w) as w,
        fsum(o.w * o.w) as ww,
        fsum(o.w * o.x) as x1,
        fsum(o.w * o.x * o.x) as x2,
        fsum(o.w * o.x * o.x * o.x) as x3,
        fsum(o.w * o.x * o.x * o.x * o.x) as x4,
        min(o.x)::double as smallest,
        max(o.x)::double as largest
    from observed as o
    where o.x is not null
    group by o.covariate, o.category, o.region, o.cluster
),

placed as (
    select
        *,
        fsum(w) over (partition by covariate, cluster) as cluster_w,
        unnest(list_distinct([region]) || [null]) as place
    from cells
)

select
    covariate,
    category,
    place,
    sum(n)::bigint as n,
    fsum(w) as w,
    fsum(ww) as ww,
    fsum(w / cluster_w) as clusters,
    fsum(w * cluster_w) as cluster_ww,
    fsum(x1 * cluster_w) as cluster_xw,
    fsum(x1 * x1) as cluster_xx,
    fsum(x1) as x1,
    fsum(x2) as x2,
    fsum(x3) as x3,
    fsum(x4) as x4,
    min(smallest) as smallest,
    max(largest) as largest
from placed
group by covariate, category, place
