-- Purpose: rows that repeat an id; without ids, survey rows that repeat in every column used.
-- Grain: one row per source.
{# Variables
    unique_keys: for each source, the columns that should tell its rows apart.
    key_names: for each source, what messages call those columns, or none for the whole row.
#}
{% from "audit/inputs/sources.sql" import is_audited %}
create table audit.duplicates as
{% for source, key in unique_keys.items() %}
    select
        {{ source | literal }} as source,
        {{ key_names[source] | literal }}::varchar as key,
        count(*) as n_repeats,
        count(*) / (select greatest(count(*), 1) from harmonised.{{ source }}) as share,
        min(_row, 10) as repeated_rows
    from (
        select
            _row,
            min(_row) over (partition by {{ key | identifiers }}) as _first_row
        from harmonised.{{ source }}
        -- Grouping hashes takes less memory than grouping the keys.
        where
            {{ is_audited(source) }}
            {{ "and _id is not null" if key == ("_id",) }}
            and hash({{ key | identifiers }}) in (
                select hash({{ key | identifiers }}) as _hashed
                from harmonised.{{ source }}
                group by _hashed
                having count(*) > 1
            )
    )
    where _row > _first_row
    {{ "union all" if not loop.last }}
{% endfor %}
