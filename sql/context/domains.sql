-- Purpose: every domain that gets an estimate, and its persons, rows set aside included.
-- Grain: one row per level, place and by-values. A unit of unknown size counts as one person.
create table design.domains as
with cells as materialized (
    select
        {{ keys | identifiers }},
        fsum(coalesce(_size, 1) * coalesce(_count, 1)) as _persons
    from design.population
    group by {{ keys | identifiers }}
)

{% for grouping in groupings %}
    select
        {{ grouping.level | literal }} as level,
        {% for key in keys %}
            {{ key | identifier if key in grouping.columns else "null" }}::varchar
                as {{ key | identifier }},
        {% endfor %}
        fsum(c._persons) as population
    from cells as c
    {% if grouping.columns %}
        {% set names = grouping.columns | identifiers("c") %}
        where list_count([{{ names }}]) = {{ grouping.columns | length }}
        group by {{ names }}
    {% endif %}
    {{ "union all" if not loop.last }}
{% endfor %}
