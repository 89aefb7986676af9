-- Purpose: the survey under the pipeline's names and types, with the census's codes.
-- Grain: one row per sampled unit.
{# Variables
    levels: the geography's levels, coarse to fine.
    changes: for each column, the codes that change and what each becomes.
    columns: the survey's other columns.
    links_units: whether sampled units are linked to the census by their id.
#}
{% from "macros.sql" import recoded_columns %}
create table harmonised.survey as
select
    {{ levels | identifiers("m") }},
    {{ recoded_columns(columns, "s", changes, but="_id") }}
    {{ "coalesce(i._id, s._id)" if links_units else "s._id" }} as _id,
    s._row
from staged.survey as s
inner join staged.survey_places as m
    on {{ levels | found_in("s", "m") }}
{% if links_units %}
    left join staged.survey_ids as i on s._id = i._found
{% endif %}
order by s._row
