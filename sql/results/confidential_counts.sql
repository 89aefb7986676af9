-- Purpose: the values of n_sample and population that confidentiality keeps out of the release.
-- Grain: one row per domain and count that is hidden.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
#}
create table results.confidential_counts as
select
    {{ (("level",) + keys) | identifiers }},
    null::varchar as _count_of,
    null::varchar as _reason
from results.estimates
where false
