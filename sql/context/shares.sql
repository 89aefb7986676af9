-- Purpose: the share of each household's persons in each of design.groups, as models stream them.
-- Grain: one row per unit of design.population.
{# Variables
    by: the columns by which estimates are broken down.
    columns: a name for each row of design.groups.
#}
create table design.shares as
select
    {% for name in columns %}
        sum(if(g._group = {{ loop.index0 }}, p._share, 0)) as {{ name | identifier }},
    {% endfor %}
    p._place,
    p._row
from design.persons as p
inner join design.groups as g on {{ by | same("p", "g") }}
group by p._place, p._row
order by p._place
