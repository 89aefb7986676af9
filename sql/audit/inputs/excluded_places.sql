-- Purpose: the places whose rows are set aside: dropped as unmatched, or lacking a model's context.
-- Grain: one row per level and place.
{# Variables
    levels: the geography's levels, coarse to fine.
    area_path: the levels down to the area.
    appends_survey: whether sampled units are added to a census that leaves them out.
    reported: the levels down to the finest that gets estimates.
    context: the context that unit-level models may use: each has a `source` column and a `level`.
    dropped: the levels at which a sampled place that the census lacks is dropped.
#}
{% from "macros.sql" import rows %}
create table audit.excluded_places as
with used (_covariate, level) as (
    values {{ rows(context, ["source", "level"]) }}
),

found as (
    select
        l.level,
        {{ levels | identifiers("l") }},
        l.level in [{{ dropped | literals }}] as _is_dropped,
        l.level || ' not in the census' as _reason
    from audit.linkage as l
    where
        l.status = 'survey_only'
        and (_is_dropped or l.level in (select u.level from used as u))
        -- Sampled units join the population, so their own places in census areas have context.
        and not exists (
            from harmonised.places as p
            where
                {{ appends_survey | literal }}
                {% for name in area_path %}
                    and coalesce(l.{{ name | identifier }} = p.{{ name | identifier }}, true)
                {% endfor %}
        )
    union all
    select
        g.level,
        {{ levels | identifiers("g") }},
        false as _is_dropped,
        'no value of ' || g._covariate || ' for the ' || g.level as _reason
    from audit.context_gaps as g
    semi join used as u on g._covariate = u._covariate and g.level = u.level
)

select
    level,
    {{ levels | identifiers }},
    bool_or(_is_dropped) as _is_dropped,
    case
        when level not in [{{ reported | literals }}] then 'models'
        when bool_or(_is_dropped) then 'all'
        else 'models'
    end as _scope,
    min(_reason) as _reason
from found
group by level, {{ levels | identifiers }}
