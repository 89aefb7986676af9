-- Purpose: census means that change over time, for area-level models with a `time` column.
-- Grain: one row per area and period. Every unit counts once, whatever its size.
{# Variables
    area_path: the levels down to the area.
    means: the census means: each has a `name`, a `source` column and a `category` or none.
    time: the column that holds the period.
#}
{% from "macros.sql" import averaged %}
create table design.{{ ("areas_by_" ~ time) | identifier }} as
select
    {% for mean in means %}
        fsum(_count * {{ averaged(mean) }})
        / nullif(fsum(if({{ mean.source | identifier }} is null, 0, _count)), 0)
            as {{ mean.name | identifier }},
    {% endfor %}
    {{ (area_path + (time,)) | identifiers }}
from design.population
where _place is not null
group by {{ (area_path + (time,)) | identifiers }}
