-- Purpose: the context covariates that unit-level models may use, from every level.
-- Grain: one row per finest place.
{# Variables
    context: the context covariates that models may use: each has a `name` and a `level`.
    paths: for each level of those covariates, the levels down to it.
#}
{% from "macros.sql" import context_columns, join_context %}
create table design.place_context as
select
    {{ context_columns(context) }}
    p._place
from harmonised.places as p
{{ join_context(paths, "p") }}
order by p._place
