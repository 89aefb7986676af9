-- Formulas that several measures share.

{# The normal deviate with the tail area of Student's t, by Wallace's approximation. #}
{% macro normal_score(t, df) -%}
    sign({{ t }}) * (8 * {{ df }} + 1) / (8 * {{ df }} + 3)
    * sqrt({{ df }} * ln(1 + ({{ t }}) ^ 2 / {{ df }}))
{%- endmacro %}

{# The same for chi-square, by the cube root of Wilson and Hilferty. #}
{% macro chi_square_score(statistic, df) -%}
    (cbrt({{ statistic }} / {{ df }}) - 1 + 2 / (9 * {{ df }})) / sqrt(2 / (9 * {{ df }}))
{%- endmacro %}
