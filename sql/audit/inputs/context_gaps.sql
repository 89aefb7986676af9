-- Purpose: the places in which a context covariate that a model may use has no value.
-- Grain: one row per covariate, level and place.
create table audit.context_gaps as
with units as (
    select {{ (means + ["_place", "_count"]) | identifiers }}
    from harmonised.census
    {% if appends_survey %}
        union all by name
        select
            {% for name in means %}
                s.{{ name | identifier }},
            {% endfor %}
            p._place,
            1 as _count
        from harmonised.survey as s
        inner join harmonised.places as p on {{ levels | same("s", "p") }}
    {% endif %}
),

seen as materialized ( -- noqa: ST03
    select
        {% for name in means %}
            bool_or(_count > 0 and {{ name | identifier }} is not null) as _has_{{ loop.index }},
        {% endfor %}
        _place
    from units
    group by _place
)

select
    null::varchar as _covariate,
    null::varchar as level,
    {{ levels | identifiers }}
from harmonised.places
where false
{% for use in context %}
    {% set path = paths[use.level] %}
    union all by name
    select
        {{ use.source | literal }} as _covariate,
        {{ use.level | literal }} as level,
        {{ path | identifiers("p") }}
    from harmonised.places as p
    {% if use.is_auxiliary %}
        left join harmonised.{{ ("auxiliary_" ~ use.level) | identifier }} as a
            on {{ path | same("p", "a") }}
        {% set has_value = "isfinite(a." ~ use.source | identifier ~ ")" %}
    {% else %}
        left join seen as s on p._place = s._place
        {% set has_value = "s._has_" ~ (means.index(use.source) + 1) %}
    {% endif %}
    where p.{{ use.level | identifier }} is not null
    group by {{ path | identifiers("p") }}
    having not coalesce(bool_or({{ has_value }}), false)
{% endfor %}
