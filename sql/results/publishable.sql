-- Purpose: results.estimates with nothing that is confidential, as the source of results.release.
-- Grain: one row per released model and indicator, domain and line.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
    digits: the significant digits of its error to which an estimate is rounded, or none.
#}
{% set domain = ("level",) + keys %}
{% set labels = ("model",) + domain + ("indicator", "line") %}
create table results.publishable as
with numbered as (
    select
        *,
        row_number() over () as _order
    from results.estimates
),

blanked as (
    select
        {{ labels | identifiers("e") }},
        -- What is only unreliable is left to results.release, whose copy may show it.
        s.suppression_kind = 'confidential' or (e.model = 'direct' and e.mse is null) as _is_blank,
        if(_is_blank, null, e.estimate) as estimate,
        if(_is_blank, null, e.mse) as mse,
        if(_is_blank, null, e.cv) as cv,
        if(_is_blank, null, e.lower) as lower,
        if(_is_blank, null, e.upper) as upper,
        if(n._reason is null, e.n_sample, null) as n_sample,
        if(p._reason is null, e.population, null) as population,
        if(s.suppression_kind is null, e.quality, 'suppressed') as quality,
        coalesce(s.suppression_kind, e.quality_reason) as quality_reason,
        s.suppression_kind as _withheld,
        e._order
    from numbered as e
    left join results.suppressions as s on {{ labels | same("e", "s") }}
    left join results.confidential_counts as n
        on n._count_of = 'n_sample' and {{ domain | same("e", "n") }}
    left join results.confidential_counts as p
        on p._count_of = 'population' and {{ domain | same("e", "p") }}
    where s.suppression_kind is distinct from 'not chosen'
),

-- Null where nothing is rounded: without the setting, or without an error to judge by.
measured as (
    select
        *,
        {{ digits | literal }} - 1 - floor(log10(nullif(mse, 0)) / 2)::integer as _decimals,
        {{ digits | literal }} - floor(log10(nullif(mse, 0)))::integer as _mse_decimals,
        {{ digits | literal }} - floor(log10(nullif(cv, 0)))::integer as _cv_decimals
    from blanked
)

select
    {{ labels | identifiers }},
    coalesce(round(estimate, _decimals), estimate) as estimate,
    coalesce(round(mse, _mse_decimals), mse) as mse,
    coalesce(round(cv, _cv_decimals), cv) as cv,
    coalesce(round(lower, _decimals), lower) as lower,
    coalesce(round(upper, _decimals), upper) as upper,
    n_sample,
    population,
    quality,
    quality_reason,
    _withheld
from measured
order by _order
