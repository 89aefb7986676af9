-- Purpose: the faults of each series of estimates: places lacking, and impossible values.
-- Grain: one row per model, indicator and line.
{# Variables
    posterior: the models whose intervals come from a posterior distribution.
#}
{% from "audit/labels.sql" import series_label %}
create table audit.estimates as
with judged as (
    select
        *,
        quality is null or (
            _is_due and _is_area and quality_reason = 'not estimated' and _label not in (
                select a.area from audit.set_aside_by_area as a
                where a.source = 'census' and a.share > 1 - 1e-9 and a.area is not null
            )
        ) as _is_absent,
        _is_due and estimate is null as _is_empty,
        not (isfinite(estimate) and isfinite(mse) and mse >= 0)
        or least(estimate, lower) < _least - _slack
        or greatest(estimate, upper) > _most + _slack as _is_out_of_range,
        -- A posterior mean may lie outside the shortest interval, as when 95% of draws are 0.
        lower > upper + _slack or (
            model not in [{{ posterior | literals }}]
            and (estimate < lower - _slack or estimate > upper + _slack)
        ) as _is_disordered
    from audit.domains
)

select
    j.model,
    j.indicator,
    j.line,
    {{ series_label("j") }} as series,
    count(*) filter (where j._is_absent) as n_absent,
    min(j._label, 10) filter (where j._is_absent) as absent,
    count(*) filter (where j._is_stray) as n_stray,
    min(j._label, 10) filter (where j._is_stray) as stray,
    count(*) filter (where j._is_empty) as n_empty,
    min(j._label, 10) filter (where j._is_empty) as empty,
    count(*) filter (where j._is_out_of_range) as n_out_of_range,
    min(j._label, 10) filter (where j._is_out_of_range) as out_of_range,
    count(*) filter (where j._is_disordered) as n_disordered,
    min(j._label, 10) filter (where j._is_disordered) as disordered,
    count(*) filter (where j.estimate is not null and j.mse is null) as n_without_mse,
    count(*) filter (
        where j.indicator = 'fgt0' and j._label = 'the nation'
        and j.estimate not between 0.001 and 0.95
    ) as n_implausible,
    avg((j.quality = 'suppressed')::integer) filter (where j._is_area and j._is_due)
        as share_suppressed
from judged as j
group by j.model, j.indicator, j.line
order by j.model, j.indicator, j.line
