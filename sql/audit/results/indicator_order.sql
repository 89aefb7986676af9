-- Purpose: places where a quantile is above the next, or an FGT index above the one before.
-- Grain: one row per model, line and pair of indicators.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
    pairs: pairs of indicators, of which the first cannot exceed the second.
#}
{% from "macros.sql" import rows %}
{% from "audit/labels.sql" import place_label, series_label %}
create table audit.indicator_order as
with pairs (smaller, larger) as (
    values {{ rows(pairs, [0, 1]) }}
),

compared as (
    select
        a.model,
        {{ series_label("a") }} as series,
        {{ series_label("b") }} as next_series,
        {{ place_label(keys, "a") }} as place,
        a.estimate > b.estimate + 1e-9 * greatest(abs(b.estimate), 1) as is_fault
    from pairs as p
    inner join results.estimates as a on p.smaller = a.indicator
    inner join results.estimates as b
        on p.larger = b.indicator and {{ (("model", "line", "level") + keys) | same("a", "b") }}
)

select
    model,
    series,
    next_series,
    count(*) filter (where is_fault) as n_faults,
    min(place, 10) filter (where is_fault) as places
from compared
group by model, series, next_series
order by model, series
