-- Purpose: which places are in the survey, the census or both, and their units in each.
-- Grain: one row per level and place.
create table audit.linkage as
with counted as (
    {% for level in coded %}
        select
            {{ level | literal }} as level,
            {% for name in levels %}
                {{ name | identifier if name in paths[level] else "null" }}::varchar
                    as {{ name | identifier }},
            {% endfor %}
            fsum(_n_units) filter (where _source != 'census') as n_survey,
            fsum(_n_units) filter (where _source = 'census') as n_census
        from audit.places
        where list_count([{{ paths[level] | identifiers }}]) = {{ paths[level] | length }}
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
order by {{ levels | map("identifier") | join(" nulls first, ") }} nulls first
