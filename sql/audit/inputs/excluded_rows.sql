-- Purpose: the rows set aside, and why.
-- Grain: one row per source and row.
{# Variables
    levels: the geography's levels, coarse to fine.
    paths: for each level, the levels down to it.
    faulty: the needed columns with faults: each has a `source`, `column`, `label`, `rule` and
        `scope`.
    excluded_levels: pairs of a source and a level at which some place is set aside.
#}
{% from "audit/inputs/sources.sql" import is_audited %}
{% from "audit/inputs/faults.sql" import is_impossible, is_not_positive %}
create table audit.excluded_rows as
-- The first part has no rows. Of a row's faults, the one with the lowest position is its reason.
with faults as (
    select
        null::varchar as source,
        null::bigint as row,
        0 as position,
        null::varchar as reason,
        null::varchar as scope,
        false as is_dropped
    where false
    {% for use in faulty %}
        union all
        select
            {{ use.source | literal }} as source,
            _row as row,
            {{ loop.index }} as position,
            if({{ use.column | identifier }} is null, 'missing ', 'unusable ')
            || {{ use.label | literal }} as reason,
            {{ use.scope | literal }} as scope,
            false as is_dropped
        from harmonised.{{ use.source }}
        where
            {{ is_audited(use.source) }}
            and (
                {{ use.column | identifier }} is null
                or {{ is_impossible(use) }}
                or {{ is_not_positive(use) }}
            )
    {% endfor %}
    {% for source, level in excluded_levels %}
        union all
        select
            {{ source | literal }} as source,
            s._row as row,
            -- Below zero, and lowest for the coarsest level.
            {{ paths[level] | length }} - {{ levels | length }} - 1 as position,
            p._reason as reason,
            p._scope as scope,
            p._is_dropped as is_dropped
        from harmonised.{{ source }} as s
        inner join audit.excluded_places as p
            on p.level = {{ level | literal }} and {{ paths[level] | same("s", "p") }}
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
