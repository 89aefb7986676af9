-- Purpose: the release as CSV. An apostrophe keeps a spreadsheet from running text as a formula.
-- Grain: as results.release.
{% set texts = ("model", "level", "indicator", "line") + keys %}
select
    * replace (
        {% for name in texts | map("identifier") %}
            if(regexp_matches({{ name }}, '^([=@\t\r]|[+-].*[^0-9.])'), '''', '') || {{ name }}
                as {{ name }}{{ "," if not loop.last }}
        {% endfor %}
    )
from results.release
