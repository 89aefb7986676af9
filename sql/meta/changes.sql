-- Purpose: two runs' estimates side by side, and how each has changed.
-- Grain: one row per model, domain, indicator and line in either run.
{# Variables
    keys: the columns that name an estimate in either run.
#}
with both_runs as (
    select
        *,
        true as _is_old
    from old_estimates
    union all by name
    select
        *,
        false as _is_old
    from new_estimates
),

paired as (
    select
        {{ keys | identifiers }},
        bool_or(_is_old) as _in_old,
        bool_or(not _is_old) as _in_new,
        max(estimate) filter (where _is_old) as _old_estimate,
        max(estimate) filter (where not _is_old) as _new_estimate,
        max(mse) filter (where _is_old) as _old_mse,
        max(mse) filter (where not _is_old) as _new_mse,
        max(quality) filter (where _is_old) as _old_quality,
        max(quality) filter (where not _is_old) as _new_quality,
        abs(_new_estimate - _old_estimate) as _distance
    from both_runs
    group by {{ keys | identifiers }}
),

judged as (
    select
        *,
        sqrt(coalesce(_old_mse, _new_mse)) as _error,
        case
            when not _in_old then 'added'
            when not _in_new then 'removed'
            -- Less than this is rounding, which varies with the machine.
            when _distance > 1e-9 * greatest(abs(_old_estimate), 1e-3) then 'moved'
            when (_old_estimate is null) != (_new_estimate is null) then 'moved'
            when abs(_new_mse - _old_mse) > 1e-8 * greatest(_old_mse, 1e-12) then 'precision'
            when (_old_mse is null) != (_new_mse is null) then 'precision'
            when _old_quality != _new_quality then 'precision'
            else 'same'
        end as _change
    from paired
)

select
    {{ keys | identifiers }},
    _change,
    _old_estimate,
    _new_estimate,
    _old_quality,
    _new_quality,
    if(_change = 'moved', _distance / _error, null) as _n_errors
from judged
order by _n_errors desc nulls last, {{ keys | identifiers }}
