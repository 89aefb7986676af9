-- Purpose: the places in which a context covariate that a model may use has no value.
-- Grain: one row per covariate, level and place.
{# Variables
    levels: the geography's levels, coarse to fine.
    paths: for each level, the levels down to it.
    appends_survey: whether sampled units are added to a census that leaves them out.
    census_means: the census means that may have gaps: each has a `source` column and a `level`.
    means: their source columns, once each.
    auxiliaries: the auxiliary figures: each has a `source` column and a `level`.
#}
{% from "macros.sql" import plain_columns %}
create table audit.context_gaps as
with units as (
    select
        {{ plain_columns(means) }}
        _place,
        _count
    from harmonised.census
    {% if appends_survey %}
        union all by name
        select
            {{ plain_columns(means, "s") }}
            p._place,
            1 as _count
        from harmonised.survey as s
        inner join harmonised.places as p on {{ levels | same("s", "p") }}
    {% endif %}
),

-- Whether any unit of each finest place has a value in each column.
seen as materialized ( -- noqa: ST03
    select
        {% for name in means %}
            bool_or(_count > 0 and {{ name | identifier }} is not null)
                as {{ name | identifier }},
        {% endfor %}
        _place
    from units
    group by _place
)

-- The first part has no rows. It gives the table a column for every level.
select
    null::varchar as _covariate,
    null::varchar as level,
    {{ levels | identifiers }}
from harmonised.places
where false
{% for use in census_means %}
    union all by name
    select
        {{ use.source | literal }} as _covariate,
        {{ use.level | literal }} as level,
        {{ paths[use.level] | identifiers("p") }}
    from harmonised.places as p
    left join seen as s on p._place = s._place
    where p.{{ use.level | identifier }} is not null
    group by {{ paths[use.level] | identifiers("p") }}
    having not coalesce(bool_or(s.{{ use.source | identifier }}), false)
{% endfor %}
{% for use in auxiliaries %}
    union all by name
    select
        {{ use.source | literal }} as _covariate,
        {{ use.level | literal }} as level,
        {{ paths[use.level] | identifiers("p") }}
    from harmonised.places as p
    left join harmonised.{{ ("auxiliary_" ~ use.level) | identifier }} as a
        on {{ paths[use.level] | same("p", "a") }}
    where p.{{ use.level | identifier }} is not null
    group by {{ paths[use.level] | identifiers("p") }}
    having not coalesce(bool_or(isfinite(a.{{ use.source | identifier }})), false)
{% endfor %}
