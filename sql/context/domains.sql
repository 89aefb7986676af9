-- Purpose: every domain that gets an estimate, and its persons, rows set aside included.
-- Grain: one row per level, place and by-values. A unit of unknown size counts as one person.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
    groupings: the kinds of domain: each has a `level`, and the `columns` that name its domains.
    everyone: design.population, or design.persons if a unit's persons differ in a by-column.
#}
{% from "macros.sql" import all_known, key_columns %}
create table design.domains as
with cells as materialized (
    select
        {{ keys | identifiers }},
        fsum(coalesce(_size, 1) * coalesce(_count, 1)) as _persons
    from {{ everyone }}
    group by {{ keys | identifiers }}
)

{% for grouping in groupings %}
    select
        {{ grouping.level | literal }} as level,
        {{ key_columns(keys, kept=grouping.columns) }}
        fsum(_persons) as population
    from cells
    where {{ all_known(grouping.columns) }}
    group by all
    {{ "union all" if not loop.last }}
{% endfor %}
