-- Purpose: each model estimate beside the direct one, down to the area.
-- Grain: one row per model, sampled domain, indicator and line.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
    has_survey: whether direct estimates come from a survey, whose PSUs can be counted.
#}
{% set domain = ("level", "indicator", "line") + keys %}
create view audit.pairs as
select
    {{ (("model",) + domain) | identifiers("e") }},
    e.estimate,
    e.mse,
    d.estimate as _direct,
    d.mse as _direct_mse,
    d.n_sample as _n_sample,
    d.lower as _direct_lower,
    d.upper as _direct_upper,
    {{ "f.n_psu" if has_survey else "null::bigint" }} as _n_psu
from results.estimates as e
inner join results.estimates as d on d.model = 'direct' and {{ domain | same("e", "d") }}
left join model.design_effects as f on f.model = 'direct' and {{ domain | same("d", "f") }}
where e.model != 'direct' and isfinite(e.estimate) and isfinite(d.estimate)
