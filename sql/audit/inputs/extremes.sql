-- Purpose: survey weights and welfare that lie far from the rest.
-- Grain: one row per column. A distance is in interquartile ranges of the logarithm.
{# Variables
    has_weights: whether the survey has weights.
#}
create table audit.extremes as
with observed as (
    select
        'welfare' as column_name,
        _welfare as value,
        _row
    from harmonised.survey
    where isfinite(_welfare)
    union all
    select
        'weight' as column_name,
        _weight as value,
        _row
    from harmonised.survey
    where {{ has_weights | literal }} and isfinite(_weight)
),

logged as (
    select
        column_name,
        _row,
        ln(if(value > 0, value, null)) as logarithm
    from observed
),

typical as (
    select
        column_name,
        quantile_cont(logarithm, [0.25, 0.5, 0.75]) as quartiles
    from logged
    group by column_name
),

distances as (
    select
        l.column_name,
        l._row,
        l.logarithm - t.quartiles[2] as gap,
        nullif(t.quartiles[3] - t.quartiles[1], 0) as spread
    from logged as l
    inner join typical as t on l.column_name = t.column_name
)

select
    column_name,
    exp(max(gap)) as largest_over_median,
    max(abs(gap) / spread) as largest_distance,
    count(*) filter (where gap is null) / count(*) as share_not_positive,
    arg_max(_row, (gap, -_row), 3) filter (where gap is not null) as largest_rows,
    arg_max(_row, (abs(gap), -_row), 3) filter (where gap is not null) as farthest_rows
from distances
group by column_name
order by column_name
