-- Purpose: a source with its persons merged into households, and its first imputation alone.
-- Grain: one row per unit, under the _row of its first row in the file.
{# Variables
    name: "survey" or "census". Its rows are kept as <name>_rows.
    columns: the columns that the units keep.
    factors: the columns of the replicates' factors.
#}
create table harmonised.{{ name | identifier }} as
select
    {% for factor in factors %}
        null::double as {{ factor | identifier }},
    {% endfor %}
    {{ columns | identifiers }}
from harmonised.{{ (name ~ "_rows") | identifier }}
where false
