-- Purpose: how often rows of one cluster have the same welfare, as the persons of a household do.
-- Grain: one row, if welfare has 30 values.
{# Variables
    cluster: the survey's columns that name a cluster.
#}
create table audit.shared_welfare as
with units as materialized (
    select
        hash({{ cluster | identifiers }}) as cluster,
        _welfare as welfare,
        _welfare - lag(_welfare) over (order by _row) as step
    from harmonised.survey
    where isfinite(_welfare) and _welfare > 0
),

groups as (
    select
        grouping(cluster, welfare) as kind,
        count(*) as n
    from units
    group by cube (cluster, welfare)
),

-- The ordered pairs of rows that share a cluster, a welfare, both or nothing.
pairs as (
    select
        sum(n * (n - 1)) filter (where kind = 0) as n_both,
        sum(n * (n - 1)) filter (where kind = 1) as n_in_cluster,
        sum(n * (n - 1)) filter (where kind = 2) as n_equal,
        sum(n * (n - 1)) filter (where kind = 3) as n_all,
        count(*) filter (where kind = 0) as n_households,
        count(*) filter (where kind = 2) as n_values
    from groups
),

-- Rounded amounts repeat too, but as often between clusters, and not in consecutive rows.
measured as (
    select
        p.n_values,
        1 - p.n_households / count(*) as share,
        p.n_both >= 3 * p.n_in_cluster * (p.n_equal - p.n_both)
        / nullif(p.n_all - p.n_in_cluster, 0) as is_within_clusters,
        avg((u.step = 0)::integer) > 0.35
        and avg((u.step > 0)::integer) filter (where u.step != 0) between 0.3 and 0.7
            as is_consecutive
    from units as u
    cross join pairs as p
    group by p.n_values, p.n_households, p.n_both, p.n_in_cluster, p.n_equal, p.n_all
)

select
    share,
    if(is_within_clusters or is_consecutive, share, 0) as sure_share
from measured
where n_values >= 30
