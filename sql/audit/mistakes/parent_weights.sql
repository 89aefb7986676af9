-- Purpose: the models whose figures above the area weigh every area alike, for lack of populations.
-- Grain: one row per model with such figures.
{# Variables
    area: the level that is the area.
#}
create table audit.parent_weights as
select
    model,
    (max(population) filter (where level = {{ area | literal }}) = 1)::integer as is_unweighted
from results.estimates
where model != 'direct' and estimate is not null
group by model
having bool_or(level != {{ area | literal }})
order by model
