-- Purpose: which rows of design.population were sampled, and the welfare observed there.
-- Grain: one row per survey unit with a welfare, a reported place and its poverty lines.
{# Variables
    includes_survey: whether the census holds the sampled units.
    area_path: the levels down to the area.
    path: the levels down to the finest that gets estimates.
    lines: the columns that hold poverty lines.
    is_imputed: whether welfare has several imputations.
#}
{% from "macros.sql" import all_known %}
create table design.links as
select
    p._row,
    d._position as _survey_row,
    {% if is_imputed %}
        (
            select list(i._welfare order by i._imputation) from harmonised.imputations as i
            where i._row = s._row
        ) as _imputed,
    {% endif %}
    s._welfare as _observed
from harmonised.survey as s
left join design.survey as d on s._row = d._row
anti join audit.excluded_rows as e on e.source = 'survey' and s._row = e.row and e.is_dropped
{% if includes_survey %}
    inner join harmonised.census as p on s._id = p._id
{% else %}
    -- Sampled units were added to the population, under the negatives of their rows.
    inner join design.population as p on p._row = -s._row
{% endif %}
where
    isfinite(s._welfare)
    and coalesce(p._count, 1) >= 1
    and {{ all_known(path, "p") }}
    and (({{ area_path | same("s", "p") }}) or not {{ all_known(area_path, "s") }})
    {% for line in lines %}
        and p.{{ line | identifier }} > 0
    {% endfor %}
qualify row_number() over (partition by p._row order by d._position asc nulls last, s._row asc) = 1
