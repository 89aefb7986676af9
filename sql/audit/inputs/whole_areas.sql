-- Purpose: the areas that are taken as sampled whole, since a census without the sample lacks them.
-- Grain: one row.
{# Variables
    area_path: the levels down to the area.
    most_weight: the largest mean weight that such an area's units may have.
#}
{% from "macros.sql" import all_known %}
create table audit.whole_areas as
with areas as (
    select
        concat_ws('/', {{ area_path | identifiers("s") }}) as area,
        favg(s._weight) > {{ most_weight | literal }} as stands_for_more
    from harmonised.survey as s
    anti join audit.places as c on c._source = 'census' and {{ area_path | same("s", "c") }}
    where {{ all_known(area_path, "s") }}
    group by {{ area_path | identifiers("s") }}
)

select
    count(*) as n_areas,
    min(area, 10) as areas,
    count(*) filter (where stands_for_more) as n_doubtful,
    min(area, 10) filter (where stands_for_more) as doubtful
from areas
