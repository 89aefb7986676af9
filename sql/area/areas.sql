-- Purpose: the covariates of area-level models: the context of each area and of the places above.
-- Grain: one row per area.
{# Variables
    area_path: the levels down to the area.
    covariates: the context covariates: each has a `name` and a `level`.
    paths: for each level of those covariates, the levels down to it.
#}
{% from "macros.sql" import context_columns, join_context %}
create table design.areas as
select
    {{ context_columns(covariates) }}
    {{ area_path | identifiers("a") }}
from context.{{ area_path[-1] | identifier }} as a
{{ join_context(paths, "a") }}
order by {{ area_path | identifiers("a") }}
