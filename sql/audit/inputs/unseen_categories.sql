-- Purpose: the census's categories that a model does not meet among its survey rows.
-- Grain: one row per categorical column and column that splits a model.
{% set splits = categories | map("last") | sum(start=()) | list %}
{% set columns = splits + categories | map("first") | list %}
create table audit.unseen_categories as
with modelled as materialized (
    select {{ columns | unique | identifiers("s") }}
    from harmonised.survey as s
    anti join audit.excluded_rows as e on e.source = 'survey' and s._row = e.row
)

{% for name, split in categories %}
    {% set columns = split + (name,) %}
    select
        {{ name | literal }} as covariate,
        {{ (split[-1] if split else none) | literal }}::varchar as split_column,
        count(*) as n_unseen,
        list_sort(list(
            format('{} ({:,} units)', c.{{ name | identifier }}, round(c._units)::bigint)
            {% if split %}
                || {{ (" where " ~ split[-1] ~ " is ") | literal }}
                || concat_ws('/', {{ split | identifiers("c") }})
            {% endif %}
        )) as unseen,
        (select min(distinct m.{{ name | identifier }}, 10) from modelled as m) as first_seen
    from (
        select
            {{ columns | identifiers }},
            fsum(_count) filter (where isfinite(_count)) as _units
        from harmonised.census
        group by {{ columns | identifiers }}
    ) as c
    anti join modelled as s on {{ columns | same("c", "s") }}
    {% if split %}
        semi join modelled as t on {{ split | same("c", "t") }}
    {% endif %}
    where c.{{ name | identifier }} is not null and c._units > 0
    {{ "union all" if not loop.last }}
{% endfor %}
