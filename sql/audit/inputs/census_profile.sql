-- Purpose: moments of covariates in the census's areas. One pass serves all the numeric ones.
-- Grain: one row per covariate, category and place of audit.survey_profile.
{# Variables
    region: the top level.
    numeric: the numeric covariates to compare.
    categorical: the categorical covariates to compare.
    has_counts: whether a row may stand for several units.
#}
{% from "audit/inputs/sources.sql" import census_total, census_units_with %}
create table audit.census_profile as
with regions as (
    select distinct place from audit.survey_profile
),

units as not materialized (
    from harmonised.census
    where
        _place is not null
        and (not {{ has_counts | literal }} or (_count > 0 and isfinite(_count)))
),

cells as (
    {% if numeric %}
        select
            r.place,
            unnest([
                {% for name in numeric %}
                    {% set x = [name] | identifiers("c") %}
                    {
                        'covariate': {{ name | literal }},
                        'w': {{ census_units_with(x, has_counts) }},
                        'x1': {{ census_total(x, has_counts) }},
                        'x2': {{ census_total(x ~ " * " ~ x, has_counts) }},
                        'smallest': min({{ x }}),
                        'largest': max({{ x }})
                    },
                {% endfor %}
            ], recursive := true),
            null::varchar as category
        from units as c
        left join regions as r on c.{{ region | identifier }} = r.place
        group by r.place
    {% endif %}
    {% for name in categorical %}
        {{ "union all by name" if numeric or not loop.first }}
        select
            if(c.{{ region | identifier }} in (from regions), c.{{ region | identifier }}, null)
                as place,
            {{ name | literal }} as covariate,
            c.{{ name | identifier }} as category,
            c._w as w,
            c._w as x1,
            c._w as x2,
            1 as smallest,
            1 as largest
        from (
            select
                {{ [region, name] | identifiers }},
                {{ census_units_with(name | identifier, has_counts) }} as _w
            from units
            group by all
        ) as c
        where c.{{ name | identifier }} is not null
    {% endfor %}
),

placed as (
    select
        * exclude (place),
        unnest(list_distinct([place]) || [null]) as place
    from cells
    where w > 0
)

select
    covariate,
    category,
    place,
    fsum(w) as w,
    fsum(x1) as x1,
    fsum(x2) as x2,
    min(smallest)::double as smallest,
    max(largest)::double as largest
from placed
group by covariate, category, place
