-- Purpose: rows that repeat an id; without ids, survey rows that repeat in every column used.
-- Grain: one row per source.
create table audit.duplicates as
{% for source, key in unique_keys.items() %}
    select
        {{ source | literal }} as source,
        {{ ("id" if key == ("_id",) else key | join(", ") if source == "direct" else none) | literal }}::varchar
            as key,
        count(*) as n_repeats,
        count(*) / (select greatest(count(*), 1) from harmonised.{{ source }}) as share,
        min(format('{} (of {})', _row, first_row), 10) as repeated_rows
    from (
        select
            _row,
            min(_row) over (partition by {{ key | identifiers }}) as first_row
        from harmonised.{{ source }}
        -- Grouping hashes takes a fraction of the time and memory of grouping the keys.
        where
            {{ "_id is not null and" if key == ("_id",) }}
            {{ "_estimate is not null and" if source == "direct" }}
            hash({{ key | identifiers }}) in (
                select hash({{ key | identifiers }}) as hashed
                from harmonised.{{ source }}
                group by hashed
                having count(*) > 1
            )
    )
    where _row > first_row
    {{ "union all" if not loop.last }}
{% endfor %}
