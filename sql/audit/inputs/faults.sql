-- What makes a value unusable, for the files that count and list such values.

{# The condition that a value is not finite, or is a negative size or count. #}
{% macro is_impossible(use) -%}
    {% set value = use.column | identifier %}
    {% if use.rule == "code" %}
        false
    {%- elif use.rule in ("size", "count") %}
        (not isfinite({{ value }}) or {{ value }} < 0)
    {%- else %}
        (not isfinite({{ value }}))
    {%- endif %}
{%- endmacro %}

{# The condition that a possible value is not above zero, in a column where it must be. #}
{% macro is_not_positive(use) -%}
    {% if use.rule == "positive" %}
        ({{ use.column | identifier }} <= 0)
    {%- elif use.rule == "size" %}
        ({{ use.column | identifier }} = 0)
    {%- else %}
        false
    {%- endif %}
{%- endmacro %}
