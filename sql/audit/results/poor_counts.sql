-- Purpose: how far each number of poor is from its rate times its population.
-- Grain: one row per model and line with n_poor.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
#}
{% from "audit/labels.sql" import place_label, series_label %}
create table audit.poor_counts as
with gaps as (
    select
        n.model,
        {{ series_label("n") }} as series,
        {{ place_label(keys, "n") }} as place,
        case
            when r.estimate is null then 0
            -- A count of nobody's population is as wrong as a count can be.
            when n.population is null then 1
            else abs(n.estimate - r.estimate * n.population) / greatest(n.population, 1)
        end as gap,
        max(n.population) over (partition by n.model, n.level) as most_persons
    from results.estimates as n
    left join results.estimates as r
        on r.indicator = 'fgt0' and {{ (("model", "line", "level") + keys) | same("n", "r") }}
    where n.indicator = 'n_poor' and n.estimate is not null
)

select
    model,
    series,
    max(gap) as largest_gap,
    arg_max(place, (round(gap, 9), place)) as worst_place,
    coalesce(bool_or(most_persons = 1), false)::integer as lacks_populations
from gaps
group by model, series
order by model, series
