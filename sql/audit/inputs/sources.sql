-- What differs between the rows of the census, the survey and published direct estimates.

{# The condition that a row is audited. A published table may list areas that have no estimate. #}
{% macro is_audited(source) -%}
    {{ "_estimate is not null" if source == "direct" else "true" }}
{%- endmacro %}

{# The units that a row stands for. #}
{% macro units_in_row(source) -%}
    {{ "coalesce(_count, 1)" if source == "census" else "1" }}
{%- endmacro %}

{# The total of a value over the census's units. Without counts, the form is faster. #}
{% macro census_total(value, has_counts) -%}
    fsum({{ "_count * " if has_counts }}{{ value }})
{%- endmacro %}

{# The census's units that have a value. #}
{% macro census_units_with(value, has_counts) -%}
    {% if has_counts -%}
        fsum(if({{ value }} is null, 0, _count))
    {%- else -%}
        count({{ value }})
    {%- endif %}
{%- endmacro %}
