-- Purpose: rows that repeat an id; without ids, survey rows that repeat in every column used.
-- Grain: one row per source.
create table audit.duplicates as
{% for source, key in unique_keys.items() %}
    {% set label = "id" if key == ("_id",) else key | join(", ") if source == "direct" else none %}
    select
        {{ source | literal }} as source,
        {{ label | literal }}::varchar as key,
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
            {{ "_id is not null and" if key == ("_id",) }}
            {{ "_estimate is not null and" if source == "direct" }}
            hash({{ key | identifiers }}) in (
                select hash({{ key | identifiers }}) as _hashed
                from harmonised.{{ source }}
                group by _hashed
                having count(*) > 1
            )
    )
    where _row > _first_row
    {{ "union all" if not loop.last }}
{% endfor %}
