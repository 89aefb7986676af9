-- Purpose: which places are in the survey, the census or both, and their units in each.
-- Grain: one row per level and place.
{# Variables
    levels: the geography's levels, coarse to fine.
    paths: for each level, the levels down to it.
    coded: the levels for which the sample has codes.
#}
{% from "macros.sql" import all_known, key_columns %}
create table audit.linkage as
with counted as (
    {% for level in coded %}
        select
            {{ level | literal }} as level,
            {{ key_columns(levels, kept=paths[level]) }}
            fsum(_n_units) filter (where _source != 'census') as n_survey,
            fsum(_n_units) filter (where _source = 'census') as n_census
        from audit.places
        where {{ all_known(paths[level]) }}
        group by {{ paths[level] | identifiers }}
        {{ "union all" if not loop.last }}
    {% endfor %}
)

select
    level,
    {{ levels | identifiers }},
    coalesce(n_survey, 0)::bigint as n_survey,
    coalesce(n_census, 0) as n_census,
    case
        when n_survey is null then 'census_only'
        when n_census is null then 'survey_only'
        else 'matched'
    end as status
from counted
order by columns([{{ levels | literals }}]) nulls first
