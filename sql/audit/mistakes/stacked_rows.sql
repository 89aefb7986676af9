-- Purpose: whether each sampled unit has the same number of rows, which differ only in welfare.
-- Grain: one row, if it has.
{# Variables
    columns: the survey's columns, but for welfare, the id and the row's number.
    cluster: the survey's columns that name a cluster.
#}
create table audit.stacked_rows as
with alike as materialized (
    select
        hash({{ cluster | identifiers }}) as cluster,
        -- Where no PSU is named, rows with one weight may be the households of one.
        hash({{ cluster | identifiers }}, if(_psu is null, _weight, 0)) as likely_cluster,
        count(*) as n,
        min(_welfare) as welfare,
        count(distinct _welfare) as n_values,
        var_samp(asinh(_welfare)) as variance
    from harmonised.survey
    where isfinite(_welfare)
    group by {{ columns | identifiers }}
),

counts as (
    select distinct n as n_copies
    from alike
    where n between 2 and 1000
),

candidates as (
    select
        t.n_copies,
        avg((a.n % t.n_copies = 0)::integer) as share_of_units,
        -- Welfare that was not imputed is copied. A few values, such as 0 and 1, repeat by chance.
        avg((a.n_values * t.n_copies <= a.n)::integer) >= 0.3
        and count(distinct a.welfare) filter (where a.n_values * t.n_copies <= a.n) >= 20
            as has_copies,
        if(count(*) >= 3 * count(distinct a.likely_cluster), 0.5, 0.15) as most_of_variance,
        avg(a.variance) / (
            select var_samp(asinh(s._welfare)) from harmonised.survey as s
            where isfinite(s._welfare)
        ) as share_of_variance
    from alike as a
    cross join counts as t
    group by t.n_copies
    -- A fixed take from each cluster gives equal counts too.
    having count(*) >= greatest(30, 3 * count(distinct a.cluster))
)

select
    n_copies,
    share_of_units
from candidates
where share_of_units >= 0.8 and (has_copies or share_of_variance <= most_of_variance)
order by n_copies desc
limit 1
