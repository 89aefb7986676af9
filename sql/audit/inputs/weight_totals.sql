-- Purpose: the population that the survey's weights add up to in census areas, and the census's.
-- Grain: one row.
{# Variables
    area_path: the levels down to the area.
    appends_survey: whether sampled units are added to a census that leaves them out.
    has_size: whether the survey gives each unit's persons.
#}
create table audit.weight_totals as
with survey as (
    select
        fsum(s._weight) as units,
        fsum(s._weight * coalesce(s._size, 1)) as persons,
        if({{ appends_survey | literal }}, count(*), 0) as added_units,
        if({{ appends_survey | literal }}, fsum(coalesce(s._size, 1)), 0) as added_persons
    from harmonised.survey as s
    semi join harmonised.places as p on {{ area_path | same("s", "p") }}
),

census as (
    select
        fsum(_n_units) as units,
        fsum(_n_persons) as persons
    from audit.places
    where _source = 'census'
),

totals as (
    select
        s.units as survey_units,
        c.units + s.added_units as census_units,
        s.persons as survey_persons,
        c.persons + s.added_persons as census_persons
    from survey as s
    cross join census as c
)

select
    *,
    case
        when {{ has_size | literal }} then abs(survey_persons / census_persons - 1)
        -- Without a size, a weight may count either units or persons.
        else least(abs(survey_units / census_units - 1), abs(survey_units / census_persons - 1))
    end as gap,
    -- Weights on another scale altogether, such as a mean of 1, explain no fault of a covariate.
    if(survey_units < census_units / 5, ['_weight'], []) as feeds
from totals
