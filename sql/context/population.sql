-- Purpose: everyone: the census, and the sampled units where the census leaves them out.
-- Grain: one row per census row or added survey row, whose _row is then negative.
{# Variables
    levels: the geography's levels, coarse to fine.
    appends_survey: whether sampled units are added to a census that leaves them out.
    columns: the units' categorical and numeric columns.
#}
create view design.population as
select
    {{ (levels + columns) | identifiers }},
    _size,
    _count,
    _place,
    _row
from harmonised.census
{% if appends_survey %}
    union all
    select
        {{ (levels + columns) | identifiers("s") }},
        s._size,
        1 as _count,
        p._place,
        -s._row as _row
    from harmonised.survey as s
    inner join harmonised.places as p on {{ levels | same("s", "p") }}
{% endif %}
