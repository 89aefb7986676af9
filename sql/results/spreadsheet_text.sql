-- Purpose: the release as CSV. An apostrophe keeps a spreadsheet from running text as a formula.
-- Grain: as results.release.
{# Variables
    keys: the levels and then the by-columns, which together name a domain.
#}
{% set texts = ("model", "level") + keys + ("indicator", "line") %}
select
    if(regexp_matches(columns([{{ texts | literals }}]), '^([=@\t\r]|[+-].*[^0-9.])'), '''', '')
    || columns([{{ texts | literals }}]),
    * exclude ({{ texts | identifiers }})
from results.release
