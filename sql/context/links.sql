-- Purpose: which rows of design.census were sampled, and the welfare observed there.
-- Grain: one row per modelled survey unit that is in the population.
{# Variables
    includes_survey: whether the census holds the sampled units.
#}
create table design.links as
{% if includes_survey %}
    select
        c._row,
        s._position as _survey_row,
        s._welfare as _observed
    from design.survey as s
    inner join harmonised.census as c on s._id = c._id
    where s._position is not null
{% else %}
    -- Sampled units were added to the population, under the negatives of their rows.
    select
        -s._row as _row,
        s._position as _survey_row,
        s._welfare as _observed
    from design.survey as s
    where s._position is not null
{% endif %}
