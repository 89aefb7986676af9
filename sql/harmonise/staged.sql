-- Purpose: a source under the pipeline's names and types, with its codes as it spells them.
-- Grain: one row per row of the source.
{# Variables
    name: the source's name.
    source: its raw or joined table.
    typed: by name, the SQL that gives a type to each column of the file that is used.
    columns: by the pipeline's name, each column's expression over the typed ones.
    condition: what a row must meet to be in the view, in the pipeline's names.
#}
{% from "macros.sql" import computed_columns %}
create view staged.{{ name | identifier }} as
with typed as (
    select
        {{ computed_columns(typed) }}
        _row
    from {{ source }}
),

named as (
    select
        {{ computed_columns(columns) }}
        _row
    from typed
)

from named
where {{ condition }}
