-- Purpose: model estimates against direct ones, above the area, where the survey is representative.
-- Grain: one row per model, indicator, line and place with 10 PSUs, all in census areas.
{# Variables
    area_path: the levels down to the area.
    area: the level that is the area.
    by: the columns by which estimates are broken down.
    keys: the levels and then the by-columns, which together name a domain.
    keeps_unmatched: whether sampled areas that the census lacks stay in the direct estimates.
#}
{% from "macros.sql" import all_null %}
{% from "audit/labels.sql" import place_label, series_label %}
{% from "audit/statistics.sql" import normal_score %}
{% set domain = ("level", "indicator", "line") + keys %}
{% set t = "(p.estimate - p._direct) / sqrt(p._direct_mse)" %}
create table audit.totals as
select
    {{ (("model", "level") + keys + ("indicator", "line")) | identifiers("p") }},
    {{ series_label("p") }} as _series,
    {{ place_label(keys, "p") }} as _place_name,
    p.estimate,
    p._direct as direct,
    p._direct_lower as direct_lower,
    p._direct_upper as direct_upper,
    {{ normal_score(t, "f.degrees_of_freedom") }} as z,
    p.estimate between p._direct_lower and p._direct_upper as is_inside
from audit.pairs as p
inner join model.design_effects as f on f.model = 'direct' and {{ domain | same("p", "f") }}
where
    p.level in [{{ (("national",) + area_path[:-1]) | literals }}]
    and p._direct_mse > 0
    and p._n_psu >= 10
    and {{ all_null(by, "p") }}
    and not exists (
        select 1 from audit.linkage as l
        where
            {{ keeps_unmatched | literal }}
            and l.status = 'survey_only'
            and l.level = {{ area | literal }}
            {% for name in area_path[:-1] %}
                and coalesce(p.{{ name | identifier }} = l.{{ name | identifier }}, true)
            {% endfor %}
    )
order by p.model asc, abs(z) desc
