-- Purpose: where each poverty line that is an amount lies in the survey's welfare.
-- Grain: one row per line, the highest first.
{# Variables
    lines: each has a `name`, and a `value` or else a `column`.
#}
create table audit.line_rates as
with units as (
    {% for line in lines %}
        select
            {{ line.name | literal }} as line,
            {{ line.column | identifier if line.column else line.value | literal }} as amount,
            _welfare as welfare,
            _weight * _size as persons
        from harmonised.survey
        {{ "union all" if not loop.last }}
    {% endfor %}
),

rates as (
    select
        line,
        fsum(if(welfare < amount, persons, 0)) / fsum(persons) as rate,
        median(amount / welfare) filter (where welfare > 0) as over_median
    from units
    where persons > 0 and amount > 0 and isfinite(persons + amount + welfare)
    group by line
)

select
    line,
    rate,
    over_median,
    -- One line may be very high or very low, if another shows that the units are right.
    if(min(rate) over () > 0.9, rate, 0) as sure_rate,
    (rate > 0.95 or (max(over_median) over () < 0.1 and rate < 0.3))::integer as is_off_scale
from rates
order by rate desc, line asc
