-- How messages name a fit, a series of estimates and a domain.

{# `tags` are the columns that tell a model's fits apart. #}
{% macro fit_label(tags) -%}
    'the fit' || coalesce(
        ' for ' || nullif(concat_ws(', ', null{{ ", " ~ tags | identifiers if tags }}), ''), ''
    )
{%- endmacro %}

{# The indicator and its line: fgt0 (national). #}
{% macro series_label(alias) -%}
    {{ alias }}.indicator || coalesce(' (' || {{ alias }}.line || ')', '')
{%- endmacro %}

{# The codes of a domain: north/07. #}
{% macro place_label(keys, alias) -%}
    coalesce(nullif(concat_ws('/', {{ keys | identifiers(alias) }}), ''), 'the nation')
{%- endmacro %}
