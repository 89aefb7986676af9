-- Purpose: how much of the census lies in places that lack a context covariate.
-- Grain: one row per covariate and level that a model may use.
{# Variables
    levels: the geography's levels, coarse to fine.
    reported: the levels down to the finest that gets estimates.
    context: the context that models may use: each has a `source` column, a `level` and
        `is_required`.
#}
{% from "macros.sql" import rows %}
create table audit.context_coverage as
with used (covariate, level, is_required) as (
    values {{ rows(context, ["source", "level", "is_required"]) }}
),

census as (
    select fsum(_n_units) as n_units
    from audit.places
    where _source = 'census'
),

gaps as (
    select
        g._covariate as covariate,
        g.level,
        count(*) as n_places,
        fsum(l.n_census) as n_units,
        list_sort(list(concat_ws('/', {{ levels | identifiers("g") }}))) as places
    from audit.context_gaps as g
    inner join audit.linkage as l on {{ (("level",) + levels) | same("g", "l") }}
    where l.n_census > 0
    group by g._covariate, g.level
)

select
    u.covariate,
    u.level,
    u.is_required,
    u.level in [{{ reported | literals }}] as is_reported,
    coalesce(g.n_places, 0) as n_places,
    coalesce(g.n_units / c.n_units, 0) as share_missing,
    g.places
from used as u
cross join census as c
left join gaps as g on u.covariate = g.covariate and u.level = g.level
order by u.covariate, u.level
