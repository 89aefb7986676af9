-- Purpose: the census under the pipeline's names and types.
-- Grain: one row per unit. Each stretch of the file is stored in order of place, which lets a
-- query skip most other places without the cost of sorting the whole.
{# Variables
    levels: the geography's levels, coarse to fine.
    changes: for each column, the codes that change and what each becomes.
    columns: the census's other columns.
    stretches: the first and last `_row` of each stretch.
#}
{% from "macros.sql" import recoded_columns %}
{% for first, last in stretches %}
    {{ "create table harmonised.census as" if loop.first else "insert into harmonised.census" }}
    with numbered as (
        select
            c.*,
            p._place
        from staged.census_places as c
        left join harmonised.places as p on {{ levels | same("c", "p") }}
    )

    select
        {{ levels | identifiers("m") }},
        {{ recoded_columns(columns, "s", changes) }}
        s._row,
        m._place
    from staged.census as s
    inner join numbered as m
        on {{ levels | found_in("s", "m") }}
    where s._row between {{ first }} and {{ last }}
    order by m._place, s._row;
{% endfor %}
