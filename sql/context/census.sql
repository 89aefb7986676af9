-- Purpose: the census as unit-level models see it: usable rows, with their context covariates.
-- Grain: one row per usable row of design.population.
{# Variables
    levels: the geography's levels, coarse to fine.
    context: the context covariates that models may use: each has a `name` and a `level`.
    columns: the units' categorical and numeric columns.
    has_exclusions: whether the audit set aside any row that the population may hold.
#}
{% from "macros.sql" import context_columns %}
create view design.census as
select
    {{ (levels + columns) | identifiers("p") }},
    {{ context_columns(context, "c") }}
    p._size{{ " * i._factor" if has_exclusions }} as _size,
    p._count,
    p._place,
    p._row
from design.population as p
{% if context %}
    left join design.place_context as c on p._place = c._place
{% endif %}
{% if has_exclusions %}
    inner join design.inflation as i on p._place = i._place
    anti join audit.excluded_rows as e
        on e.source = case when p._row > 0 then 'census' else 'survey' end and e.row = abs(p._row)
{% endif %}
where p._place is not null
