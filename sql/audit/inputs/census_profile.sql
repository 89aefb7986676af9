-- Purpose: moments of covariates in the census's areas. One pass serves all the numeric ones.
-- Grain: one row per covariate, category and place of audit.survey_profile.
{% set top = levels[0] | identifier %}
{% set times = "c._count * " if has_counts else "" %}
{% set units_with_value = "fsum(if(%s is null, 0, c._count))" if has_counts else "count(%s)" %}
create table audit.census_profile as
with regions as (
    select distinct place from audit.survey_profile
),

units as not materialized (
    from harmonised.census
    where _place is not null {{ "and _count > 0 and isfinite(_count)" if has_counts }}
),

cells as (
    {% if numeric %}
        select
            r.place,
            unnest([
                {% for name in numeric %}
                    {% set x = "c." ~ name | identifier %}
                    {
                        'covariate': {{ name | literal }},
                        'w': {{ units_with_value % x }},
                        'x1': fsum({{ times }}{{ x }}),
                        'x2': fsum({{ times }}{{ x }} * {{ x }}),
                        'smallest': min({{ x }}),
                        'largest': max({{ x }})
                    },
                {% endfor %}
            ], recursive := true),
            null::varchar as category
        from units as c
        left join regions as r on c.{{ top }} = r.place
        group by r.place
    {% endif %}
    {% for name in categorical %}
        {{ "union all by name" if numeric or not loop.first }}
        select
            if(c.{{ top }} in (from regions), c.{{ top }}, null) as place,
            {{ name | literal }} as covariate,
            c.{{ name | identifier }} as category,
            c._w as w,
            c._w as x1,
            c._w as x2,
            1 as smallest,
            1 as largest
        from (
            select
                {{ [levels[0], name] | identifiers }},
                {{ "fsum(_count)" if has_counts else "count(*)" }} as _w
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
