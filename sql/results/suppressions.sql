-- Purpose: every estimate that the release lacks, with its value and the reason. It is internal.
-- Grain: one row per model, domain, indicator and line that is blank or left out.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
    chosen: the pipeline file's [release] section.
#}
{% set labels = ("model", "level") + keys + ("indicator", "line") %}
create view results.suppressions as
with judged as (
    select
        {{ labels | identifiers("e") }},
        e.estimate,
        e.n_sample,
        e.population,
        case
            when
                e.model not in ({{ (chosen.models or [none]) | literals }})
                or e.indicator not in ({{ (chosen.indicators or [none]) | literals }})
                then ['not chosen', 'not in [release]']
            when c._reason is not null then ['confidential', c._reason]
            when e.estimate is null then ['not estimated', e.quality_reason]
            when e.quality = 'suppressed' then ['unreliable', e.quality_reason]
            when e.model = 'direct' and e.mse is null then ['unreliable', 'no usable variance']
        end as _ruling
    from results.estimates as e
    left join results.confidential as c on {{ labels | same("e", "c") }}
)

select
    * exclude (_ruling),
    _ruling[1] as suppression_kind,
    _ruling[2] as suppression_reason
from judged
where _ruling is not null
