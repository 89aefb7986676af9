-- Purpose: weighted moments of the survey's covariates in census areas, with their sampling error.
-- Grain: one row per covariate, category and place: the nation, or a top-level one with 10 units.
{% set top = levels[0] | identifier %}
create table audit.survey_profile as
with units as materialized (
    select
        s.*,
        -- Without PSUs, the finest places stand in for them.
        hash(s.{{ top }}, {{ (area_path + ("_strata", "_psu") if has_psu else levels) | identifiers("s") }})
            as _cluster,
        count(*) over (partition by s.{{ top }}) >= 10 as _is_in_region
    from harmonised.survey as s
    semi join harmonised.places as p on {{ area_path | same("s", "p") }}
    where s._weight > 0 and isfinite(s._weight)
),

cells as materialized (
    {% for name in numeric + categorical %}
        {% set column = name | identifier %}
        {% set x = column if name in numeric else "1::double" %}
        select
            {{ name | literal }} as covariate,
            {{ column if name in categorical else "null" }}::varchar as category,
            if(_is_in_region, {{ top }}, null) as region,
            _cluster,
            count(*) as n,
            fsum(_weight) as w,
            fsum(_weight * _weight) as ww,
            fsum(_weight * {{ x }}) as x1,
            fsum(_weight * {{ x }} * {{ x }}) as x2,
            fsum(_weight * {{ x }} * {{ x }} * {{ x }}) as x3,
            fsum(_weight * {{ x }} * {{ x }} * {{ x }} * {{ x }}) as x4,
            min({{ x }}) as smallest,
            max({{ x }}) as largest
        from units
        where {{ column }} is not null
        group by all
        {{ "union all" if not loop.last }}
    {% endfor %}
),

placed as (
    select
        *,
        fsum(w) over (partition by covariate, _cluster) as cluster_w,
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
