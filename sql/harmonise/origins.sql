-- Purpose: the computed codes that are fractions, or that stand for several values in the file.
-- Grain: one row per code, for at most 1,000 codes, those that pool the most finer places first.
{# Variables
    view: the staged source.
    table: the table that it is computed from.
    path: the levels down to the computed one; or else the stratum or the PSU.
    child: the next level, or the computed one itself if it is the last.
    sources: the columns of `table` that the expression uses.
#}
{% from "macros.sql" import all_known %}
with found as (
    select distinct
        [{{ path | identifiers("s") }}] as codes,
        s.{{ child | identifier }} as child,
        array_to_string([
            {% for name in sources %}
                ltrim(regexp_replace(lower(r.{{ name | identifier }}::varchar), '\.0+$', ''), '0'),
            {% endfor %}
        ], '/') as origin
    from {{ view }} as s
    inner join {{ table }} as r on s._row = r._row
    where {{ all_known(path, "s") }} and {{ all_known(sources, "r") }}
),

counted as (
    select
        *,
        count(*) over (partition by codes, child) as n_origins,
        count(child) over (partition by codes, origin) as n_children
    from found
)

select
    array_to_string(codes, '/') as place,
    regexp_full_match(codes[-1], '-?\d+\.\d+') as is_fraction,
    min(distinct origin, 10) as origins,
    -- A value with one child is itself a finer code, such as a household's id.
    count(distinct child) filter (where n_origins > 1 and n_children > 1) as n_pooled,
    min(n_children) filter (where n_children > 1) as n_fewest
from counted
group by codes
having len(origins) > 1 or is_fraction
order by n_pooled desc, place asc
limit 1000
