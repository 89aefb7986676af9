-- Purpose: the estimates that confidentiality keeps out of the release.
-- Grain: one row per model, domain, indicator and line that is hidden.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
#}
create table results.confidential as
select
    {{ (("model", "level") + keys + ("indicator", "line")) | identifiers }},
    null::varchar as _reason
from results.estimates
where false
