-- Purpose: which rows of design.census were sampled, and the welfare observed there.
-- Grain: one row per modelled survey unit that is in the population.
create table design.links as
select
    {% if includes_survey %}
        c._row,
    {% else %}
        -s._row as _row,
    {% endif %}
    s._position as _survey_row,
    s._welfare as _observed
from design.survey as s
{% if includes_survey %}
    inner join harmonised.census as c on s._id = c._id
{% endif %}
where s._position is not null
