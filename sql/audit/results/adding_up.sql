-- Purpose: how far each place's additive estimates are from the total of the next level's.
-- Grain: one row per model, indicator, line and reported level.
{# Variables
    by: the columns by which estimates are broken down.
    keys: the levels and then the by-columns, which together name a domain.
    additive: the indicators that add up.
    steps: coarse to fine, each parent level, the levels down to it, and its child level.
#}
{% from "audit/labels.sql" import place_label, series_label %}
{% set series = ("model", "indicator", "line") %}
create table audit.adding_up as
with additive as materialized (
    select
        {{ (series + ("level",) + keys) | identifiers("e") }},
        -- As means, since a parent also covers the persons who are in none of its estimated parts.
        e.estimate / if(e.indicator = 'n_poor', nullif(e.population, 0), 1) as estimate,
        e.population as _weight
    from results.estimates as e
    where
        e.model != 'direct'
        and e.estimate is not null
        and e.indicator in [{{ additive | literals }}]
),

totals as (
    {% for parent, path, child in steps %}
        select
            {{ (series + path + by) | identifiers }},
            {{ parent | literal }} as level,
            {{ child | literal }} as _parts,
            nullif(fsum(_weight), 0) as _divisor,
            fsum(estimate * _weight) / _divisor as _total,
            fsum(abs(estimate) * _weight) / _divisor as _magnitude
        from additive
        where level = {{ child | literal }}
        group by {{ (series + path + by) | identifiers }}
        {{ "union all by name" if not loop.last }}
    {% endfor %}
),

gaps as (
    select
        p.model,
        {{ series_label("p") }} as series,
        t._parts as level,
        {{ place_label(keys, "p") }} as place,
        abs(p.estimate - t._total) / greatest(abs(p.estimate), t._magnitude, 1e-9) as gap
    from additive as p
    inner join totals as t on {{ (series + ("level",) + steps[-1][1] + by) | same("p", "t") }}
)

select
    model,
    series,
    level,
    max(gap) as largest_gap,
    arg_max(place, (round(gap, 9), place)) filter (where gap is not null) as worst_place
from gaps
group by model, series, level
order by model, series, level
