-- Purpose: adds to audit.copies the places of one source in which every row appears twice, or
-- three times.
-- Grain: one row, or none.
{# Variables
    source: "survey" or "census".
    table: the table that has its rows.
    columns: the source's columns, but for those that the pipeline numbers.
    levels: the geography's levels, coarse to fine.
    may_be_doubled: whether the weights confirm the source's size, so that a whole source in pairs
        is an expanded sample.
#}
{% from "audit/labels.sql" import place_label %}
insert into audit.copies
with hashed as not materialized (
    select
        {{ levels | identifiers }},
        hash({{ columns | identifiers }}) as _hashed
    from {{ table }}
),

-- Pairs cancel in an exclusive or, and triples in a sum modulo 3. So only a few places need their
-- rows counted.
finest as materialized (
    select
        {{ levels | identifiers }},
        bit_xor(_hashed) = 0 or (
            count(*) % 3 = 0 and sum(_hashed) % 3 = 0 and sum(_hashed >> 32) % 3 = 0
        ) as _is_paired
    from hashed
    group by all
),

different as (
    select
        {{ levels | identifiers("h") }},
        count(*) as _n
    from hashed as h
    semi join finest as f on {{ levels | same("h", "f") }} and f._is_paired
    where (select bool_or(a._is_paired) from finest as a)
    group by {{ levels | identifiers("h") }}, h._hashed
),

-- By chance, 30 different rows are all paired about once in a billion times.
places as (
    select
        {{ place_label(levels, "f") }} as label,
        grouping({{ levels | identifiers("f") }}) as coarseness,
        sum(d._n) - sum(d._n) // min(d._n) as n_copied
    from finest as f
    left join different as d on {{ levels | same("f", "d") }}
    group by rollup ({{ levels | identifiers("f") }})
    having
        bool_and(f._is_paired) and count(*) >= 30
        and min(d._n) in (2, 3) and (bool_and(d._n % 2 = 0) or bool_and(d._n % 3 = 0))
)

select
    {{ source | literal }} as source,
    sum(n_copied) as n_rows,
    'every row is repeated in ' || array_to_string(min(label, 10), ', ')
    || if(count(*) > 10, format(' and {:,} more', count(*) - 10), '') as finding
from places
where coarseness = (select max(p.coarseness) from places as p)
having count(*) > 0 and not ({{ may_be_doubled | literal }} and min(label) = 'the nation')
