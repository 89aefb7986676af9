-- Purpose: the survey under the pipeline's names and types, with the census's codes.
-- Grain: one row per sampled unit.
create table harmonised.survey as
select
    {{ levels | identifiers("m") }},
    {% for name in columns if name != "_id" %}
        {{ name | recoded("s", changes.get(name)) }} as {{ name | identifier }},
    {% endfor %}
    {{ "coalesce(i._id, s._id)" if links_units else "s._id" }} as _id,
    s._row
from staged.survey as s
inner join staged.survey_places as m
    on {{ levels | found_in("s", "m") }}
{% if links_units %}
    left join staged.survey_ids as i on s._id = i._found
{% endif %}
order by s._row
