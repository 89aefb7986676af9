-- Purpose: adds to audit.copies the files of one source that hold the same rows, in any order.
-- Grain: one row per set of such files.
{# Variables
    source: "survey" or "census".
    table: the table that has its rows.
    columns: the source's columns, but for those that the pipeline numbers.
#}
insert into audit.copies
with files as (
    select
        parse_filename(file) as name,
        sum(n_rows) over (order by position) - n_rows as n_before,
        sum(n_rows) over (order by position) as n_through
    from meta.files
    where source = {{ source | literal }} and n_rows > 0
),

hashed as (
    select
        _row,
        hash({{ columns | identifiers }}) as _hashed
    from {{ table }}
),

contents as (
    select
        f.name,
        count(*) as n_rows,
        sum(h._hashed) as content
    from hashed as h
    inner join files as f on h._row > f.n_before and h._row <= f.n_through
    group by f.name, f.n_before
    having min(h._hashed) != max(h._hashed)
)

select
    {{ source | literal }} as source,
    n_rows * (count(*) - 1) as n_copied,
    'the files ' || string_agg(name, ' and ' order by name) || ' hold the same rows' as finding
from contents
group by n_rows, content
having count(*) > 1
order by finding
