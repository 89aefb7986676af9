-- Purpose: a source under the pipeline's names and types, with its codes as it spells them.
-- Grain: one row per row of the source.
create view staged.{{ name | identifier }} as
with typed as (
    select
        {% for column, cast in typed.items() %}
            {{ cast }} as {{ column | identifier }},
        {% endfor %}
        _row
    from {{ source }}
)

select
    {% for column, expression in columns.items() %}
        {{ expression }} as {{ column | identifier }},
    {% endfor %}
    _row
from typed
