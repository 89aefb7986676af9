-- Purpose: what moves a unit-level fit most, and what its residuals vary with.
-- Grain: one row per unit-level model and fit.
{% from "audit/labels.sql" import fit_label, place_label %}
create table audit.influence as
with units as (
    select
        r.*,
        s._weight
    from model.residuals as r
    inner join harmonised.survey as s on r.survey_row = s._row
),

of_units as (
    select
        model,
        {{ fit_label(tags.residuals) }} as fit,
        count(standardised) as n,
        max(cooks_distance) as max_unit_cooks,
        arg_max(survey_row, (cooks_distance, -survey_row), 3)
        filter (where cooks_distance is not null) as influential_rows,
        nullif(corr(abs(standardised), fitted), 'nan'::double) as heteroskedasticity,
        nullif(corr(standardised, ln(_weight)), 'nan'::double) as weight_correlation
    from units
    group by model, fit
),

of_places as (
    select
        e.model,
        {{ fit_label(tags.effects) }} as fit,
        max(e.cooks_distance) as max_place_cooks,
        arg_max({{ place_label(levels, "e") }}, e.cooks_distance, 3) as influential_places
    from model.effects as e
    group by all
)

select
    u.model,
    u.fit,
    u.max_unit_cooks,
    u.influential_rows,
    {% for name in ("heteroskedasticity", "weight_correlation") %}
        u.{{ name }},
        abs(u.{{ name }}) * (abs(u.{{ name }}) * sqrt(u.n) > 3)::integer as sure_{{ name }},
    {% endfor %}
    p.max_place_cooks,
    p.influential_places
from of_units as u
left join of_places as p on u.model = p.model and u.fit = p.fit
