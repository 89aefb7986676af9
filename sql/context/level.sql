-- Purpose: census means and auxiliary figures, which give units and areas their context.
-- Grain: one row per place at this level. Every unit counts once, whatever its size.
{# Variables
    level: this level.
    path: the levels down to it.
    means: its census means, in the order of design.sums: each has a `name`.
    auxiliaries: the names of its auxiliary figures.
#}
{% from "macros.sql" import plain_columns %}
create table context.{{ level | identifier }} as
with means as (
    select
        {{ path | identifiers("p") }},
        {% for mean in means %}
            fsum(s.total_{{ loop.index }}) / nullif(fsum(s.units_{{ loop.index }}), 0)
                as {{ mean.name | identifier }},
        {% endfor %}
        fsum(s._n_units) as _n_units
    from design.sums as s
    inner join harmonised.places as p on s._place = p._place
    where p.{{ level | identifier }} is not null
    group by {{ path | identifiers("p") }}
)

select
    m.*,
    {{ plain_columns(auxiliaries, "a") }}
from means as m
{% if auxiliaries %}
    left join harmonised.{{ ("auxiliary_" ~ level) | identifier }} as a
        on {{ path | same("m", "a") }}
{% endif %}
order by {{ path | identifiers("m") }}
