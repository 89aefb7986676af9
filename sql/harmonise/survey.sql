-- Purpose: the survey under the pipeline's names and types.
-- Grain: one row per sampled unit.
create table harmonised.survey as
select
    {% for name, expression in columns.items() %}
        {{ expression }} as {{ name | identifier }},
    {% endfor %}
    _row
from raw.survey
