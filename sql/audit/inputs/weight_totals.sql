-- Purpose: the population that the survey's weights add up to in census areas, and the census's.
-- Grain: one row.
create table audit.weight_totals as
with survey as (
    select
        fsum(s._weight) as units,
        fsum(s._weight * coalesce(s._size, 1)) as persons,
        {{ "count(*)" if appends_survey else "0" }} as added_units,
        {{ "fsum(coalesce(s._size, 1))" if appends_survey else "0" }} as added_persons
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
    {% if has_size %}
        abs(survey_persons / census_persons - 1) as gap
    {% else %}
        -- Without a size, a weight may count either units or persons.
        least(abs(survey_units / census_units - 1), abs(survey_units / census_persons - 1)) as gap
    {% endif %}
from totals
