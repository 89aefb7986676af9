-- Purpose: design.census for the models that keep the sampled units' welfare. It also holds the
-- rows set aside whose welfare is known. They are never predicted, so any covariates will do.
-- Grain: one row per usable or sampled row of design.population.
{# Variables
    levels: the geography's levels, coarse to fine.
    context: the context covariates that models may use: each has a `name` and a `level`.
    columns: the units' categorical and numeric columns.
    own: those of them that a sampled unit needs itself: its `by` values and poverty lines.
#}
{% from "macros.sql" import context_columns, plain_columns %}
create view design.linked_census as
select
    {{ (levels + columns) | identifiers("p") }},
    {{ context_columns(context, "c") }}
    p._size * case
        when l._row is not null and p._count = 1 then i._observed_factor
        else i._factor
    end as _size,
    p._count,
    p._place,
    p._row
from design.population as p
{% if context %}
    left join design.place_context as c on p._place = c._place
{% endif %}
inner join design.linked_inflation as i on p._place = i._place
left join design.links as l on p._row = l._row
anti join audit.excluded_rows as e
    on e.source = case when p._row > 0 then 'census' else 'survey' end and e.row = abs(p._row)
union all by name
select
    {{ (levels + own) | identifiers("p") }},
    {{ plain_columns(columns | reject("in", own), "s") }}
    {{ context_columns(context, "s") }}
    coalesce(p._size, 1) * i._observed_factor as _size,
    1 as _count,
    p._place,
    p._row
from design.population as p
inner join design.linked_inflation as i on p._place = i._place
inner join design.survey as s on s._position = 0
semi join design.links as l on p._row = l._row
semi join audit.excluded_rows as e
    on e.source = case when p._row > 0 then 'census' else 'survey' end and e.row = abs(p._row)
