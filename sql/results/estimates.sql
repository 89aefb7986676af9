-- Purpose: every model's estimates with their errors. Suppressed values are kept here.
-- Grain: one row per model, domain, indicator and line.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
    rules: the pipeline file's [quality] section.
#}
{% set labels = ("model", "level") + keys + ("indicator", "line") %}
create table results.estimates as
with owed as (
    {% include "results/wanted.sql" %}
),

-- A domain that a model cannot estimate still gets its row.
wanted as (
    select {{ labels | identifiers }}
    from owed
    union
    select {{ labels | identifiers }}
    from results.modelled
),

joined as (
    select
        {{ labels | identifiers("w") }},
        e.estimate,
        e.mse,
        e.cv,
        e.lower,
        e.upper,
        if(e.model is null, 0, e.n_sample)::bigint as n_sample,
        -- They differ only where the census counts nobody, and the survey's weights have to.
        if(w.model = 'direct' and w.indicator = 'n_poor', e.population, d.population) as population,
        e.model is not null as _is_estimated,
        -- An estimate of zero has no CV, though it may have an error.
        coalesce(e.cv, if(e.mse = 0, 0, 'inf'::double)) as _cv,
        e.mse / case w.indicator when 'fgt0' then 1 when 'n_poor' then e.population ^ 2 end
            as _rate_mse
    from wanted as w
    left join results.modelled as e on {{ labels | same("w", "e") }}
    left join design.domains as d on {{ (("level",) + keys) | same("w", "d") }}
),

-- The first rule that applies decides.
ruled as (
    select
        *,
        case
            when not _is_estimated then ['suppressed', 'not estimated']
            when estimate is null then ['suppressed', 'undefined']
            when coalesce(population, 0) < {{ rules.min_population | literal }}
                then ['suppressed', 'population below {{ "%.10g" % rules.min_population }}']
            when model = 'direct' and n_sample < {{ rules.min_sample | literal }}
                then ['suppressed', 'sample below {{ rules.min_sample }}']
            when mse is null then ['caution', 'no MSE']
            when _cv <= {{ rules.caution_cv | literal }} then ['ok', null]
            when _cv <= {{ rules.suppress_cv | literal }}
                then ['caution', 'CV above {{ rules.caution_cv }}']
            when _rate_mse <= {{ rules.small_error | literal }} ^ 2
                then ['caution', 'low rate with a small error']
            else ['suppressed', 'CV above {{ rules.suppress_cv }}']
        end as _ruling
    from joined
)

select
    {{ labels | identifiers }},
    estimate,
    mse,
    cv,
    lower,
    upper,
    n_sample,
    population,
    _ruling[1] as quality,
    _ruling[2] as quality_reason
from ruled
order by
    model,
    indicator,
    line,
    {{ keys | in_order }}
