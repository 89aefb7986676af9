-- Purpose: the totals from which every level's means follow, in one pass over the census.
-- Grain: one row per finest place. A row counts as the units it stands for, where it has a value.
create table design.sums as
select
    _place,
    {% for mean in means %}
        {% set column = mean.source | identifier %}
        {% if mean.category is none %}
            fsum(_count * {{ column }}) as total_{{ loop.index }},
        {% else %}
            fsum(_count * ({{ column }} = {{ mean.category | literal }})::integer)
                as total_{{ loop.index }},
        {% endif %}
        fsum(if({{ column }} is null, 0, _count)) as units_{{ loop.index }},
    {% endfor %}
    fsum(_count) as _n_units
from design.population
where _place is not null
group by _place
order by _place
