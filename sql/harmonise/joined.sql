-- Purpose: a side's files, joined and rolled up by the user's own query.
-- Grain: one row per row of the side's main file.
{# Variables
    name: "survey" or "census".
    files: by the name that the query uses, each file's raw table and the SQL that types its
        columns.
    query: the user's query.
#}
{% from "macros.sql" import computed_columns %}
create table staged.{{ (name ~ "_joined") | identifier }} as
with
{% for alias, (source, typed) in files.items() %}
    {{ alias | identifier }} as (
        select
            {{ computed_columns(typed) }}
            _row
        from {{ source }}
    ),
{% endfor %}

_joined as (
    {{ query }}
)

from _joined
