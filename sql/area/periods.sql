-- Purpose: census means that change over time, for area-level models with a `time` column.
-- Grain: one row per area and period. Every unit counts once, whatever its size.
create table design.{{ ("areas_by_" ~ time) | identifier }} as
select
    {% for mean in means %}
        {% set column = mean.source | identifier %}
        {% if mean.category is none %}
            fsum(p._count * p.{{ column }})
        {% else %}
            fsum(p._count * (p.{{ column }} = {{ mean.category | literal }})::integer)
        {% endif %}
        / nullif(fsum(if(p.{{ column }} is null, 0, p._count)), 0) as {{ mean.name | identifier }},
    {% endfor %}
    {{ (area_path + (time,)) | identifiers("p") }}
from design.population as p
where p._place is not null
group by {{ (area_path + (time,)) | identifiers("p") }}
