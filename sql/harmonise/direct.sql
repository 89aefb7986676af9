-- Purpose: the published direct estimates, with the census's codes.
-- Grain: one row per area and by-values.
{# Variables
    levels: the levels down to the area.
    changes: for each column, the codes that change and what each becomes.
    columns: the table's other columns.
#}
{% from "macros.sql" import recoded_columns %}
create table harmonised.direct as
select
    {{ levels | identifiers("m") }},
    {{ recoded_columns(columns, "s", changes) }}
    s._row
from staged.direct as s
inner join staged.direct_places as m
    on {{ levels | found_in("s", "m") }}
order by s._row
