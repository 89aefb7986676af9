-- The loops that several files share. One whose name ends in `_columns` writes any number of
-- columns, each with its own comma.
-- SQLFluff cannot follow the indents of loops that it does not run. -- noqa: disable=LT02

{# Columns of one table: `a."x", a."y",`. #}
{% macro plain_columns(names, table="") -%}
    {% for name in names %}
        {{ [name] | identifiers(table) }},
    {% endfor %}
{%- endmacro %}

{# Columns from a map of names to SQL expressions: `(rooms + 1) as "x",`. #}
{% macro computed_columns(expressions) -%}
    {% for name, expression in expressions.items() %}
        {{ expression }} as {{ name | identifier }},
    {% endfor %}
{%- endmacro %}

{# Columns with their codes replaced: `case s."sex" when '1' then 'male' ... end as "sex",`. #}
{% macro recoded_columns(names, table, changes, but=none) -%}
    {% for name in names if name != but %}
        {{ name | recoded(table, changes.get(name)) }} as {{ name | identifier }},
    {% endfor %}
{%- endmacro %}

{# Every key as text, and null unless it is kept: `"state" as "state", null as "district",`. #}
{% macro key_columns(keys, kept) -%}
    {% for key in keys %}
        {{ key | identifier if key in kept else "null" }}::varchar as {{ key | identifier }},
    {% endfor %}
{%- endmacro %}

{# Context covariates, from `table` or else from the tables that `join_context` joins. #}
{% macro context_columns(covariates, table=none) -%}
    {% for covariate in covariates %}
        {{ (table or "c_" ~ covariate.level) | identifier }}.{{ covariate.name | identifier }},
    {% endfor %}
{%- endmacro %}

{# A left join from `table` to context.<level>, as c_<level>, for each level of `paths`. #}
{% macro join_context(paths, table) -%}
    {% for level, path in paths.items() %}
        {% set alias = ("c_" ~ level) | identifier %}
        left join context.{{ level | identifier }} as {{ alias }} on {{ path | same(table, alias) }}
    {% endfor %}
{%- endmacro %}

{# What a census mean averages: a number, or 1 where a column holds the category and else 0. #}
{% macro averaged(mean) -%}
    {% if mean.category is none -%}
        {{ mean.source | identifier }}
    {%- else -%}
        ({{ mean.source | identifier }} = {{ mean.category | literal }})::integer
    {%- endif %}
{%- endmacro %}

{# The condition that every column has a value. It is true of no columns. #}
{% macro all_known(names, table="") -%}
    ({% for name in names %}{{ [name] | identifiers(table) }} is not null and {% endfor %}true)
{%- endmacro %}

{# The condition that no column has a value. It is true of no columns. #}
{% macro all_null(names, table="") -%}
    ({% for name in names %}{{ [name] | identifiers(table) }} is null and {% endfor %}true)
{%- endmacro %}

{# The rows of `values`, from these fields of each item. With no items, one row of nulls. #}
{% macro rows(items, fields) -%}
    {% for item in items %}
        ({% for name in fields %}{{ item[name] | literal }}{{ ", " if not loop.last }}{% endfor %})
        {{- "," if not loop.last }}
    {% else %}
        ({{ (["null::varchar"] * fields | length) | join(", ") }})
    {% endfor %}
{%- endmacro %}
