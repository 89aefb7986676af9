-- Purpose: the totals from which every level's means follow, in one pass over the census.
-- Grain: one row per finest place. A row counts as the units it stands for, where it has a value.
{# Variables
    means: the census means: each has a `name`, a `source` column and a `category` or none.
#}
{% from "macros.sql" import averaged %}
create table design.sums as
select
    _place,
    {% for mean in means %}
        fsum(_count * {{ averaged(mean) }}) as total_{{ loop.index }},
        fsum(if({{ mean.source | identifier }} is null, 0, _count)) as units_{{ loop.index }},
    {% endfor %}
    fsum(_count) as _n_units
from design.population
where _place is not null
group by _place
order by _place
