-- Purpose: a side's files, joined and rolled up by the user's own query.
-- Grain: one row per row of the side's main file.
create table staged.{{ (name ~ "_joined") | identifier }} as
with
{% for alias, (source, typed) in files.items() %}
    {{ alias | identifier }} as (
        select
            {% for column, cast in typed.items() %}
                {{ cast }} as {{ column | identifier }},
            {% endfor %}
            _row
        from {{ source }}
    ),
{% endfor %}

_joined as (
    {{ query }}
)

from _joined
