-- Purpose: the rows set aside, and why.
-- Grain: one row per source and row.
{% from "audit/inputs/faults.sql" import is_impossible, is_not_positive %}
create table audit.excluded_rows as
with faults as (
    select
        null::varchar as source,
        null::bigint as row,
        0 as position,
        null::varchar as reason,
        null::varchar as scope,
        false as is_dropped
    where false
    {% for source, uses in sources.items() %}
        {% for use in uses %}
            union all
            select
                {{ source | literal }} as source,
                _row as row,
                {{ loop.index }} as position,
                if({{ use.column | identifier }} is null, 'missing ', 'unusable ')
                || {{ use.label | literal }} as reason,
                {{ use.scope | literal }} as scope,
                false as is_dropped
            from harmonised.{{ source }}
            where
                {{ "_estimate is not null" if source == "direct" else "true" }}
                and (
                    {{ use.column | identifier }} is null
                    or {{ is_impossible(use) }}
                    or {{ is_not_positive(use) }}
                )
        {% endfor %}
        {% for level in place_levels if source != "direct" or level in area_path %}
            union all
            select
                {{ source | literal }},
                s._row,
                {{ levels.index(level) - levels | length }} as position,
                p._reason,
                p._scope,
                p._is_dropped
            from harmonised.{{ source }} as s
            inner join audit.excluded_places as p
                on p.level = {{ level | literal }} and {{ paths[level] | same("s", "p") }}
        {% endfor %}
    {% endfor %}
)

select
    source,
    row,
    arg_min(reason, position) as reason,
    if(bool_or(scope = 'all'), 'all', 'models') as scope,
    bool_or(is_dropped) as is_dropped
from faults
group by source, row
order by source, row
