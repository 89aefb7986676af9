-- Purpose: what moves a fit most, and what its residuals vary with.
-- Grain: one row per model and fit. An area-level one has no units.
{# Variables
    tags: for each table of the schema `model` that exists, the columns that tell fits apart.
    places: for each table of places' effects that exists, the columns that name a place.
#}
{% from "audit/labels.sql" import fit_label, place_label %}
create table audit.influence as
with units as (
    {% if "residuals" in tags %}
        select
            r.*,
            {{ fit_label(tags.residuals) }} as fit
        from model.residuals as r
    {% else %}
        select
            null::double as survey_row,
            null::double as weight,
            null::double as fitted,
            null::double as standardised,
            null::double as cooks_distance,
            null::varchar as model,
            null::varchar as fit
        where false
    {% endif %}
),

of_units as (
    select
        model,
        fit,
        count(standardised) as n,
        max(cooks_distance) as max_unit_cooks,
        arg_max(survey_row, (cooks_distance, -survey_row), 3)
        filter (where cooks_distance is not null) as influential_rows,
        nullif(corr(abs(standardised), fitted), 'nan'::double) as heteroskedasticity,
        nullif(corr(standardised, ln(weight)), 'nan'::double) as weight_correlation
    from units
    group by model, fit
),

-- The first part has no rows. Each later one is there if some method wrote its table.
of_places as (
    select
        null::varchar as model,
        null::varchar as fit,
        null::double as max_place_cooks,
        null::varchar[] as influential_places
    where false
    {% for table, place in places.items() %}
        union all
        select
            e.model,
            {{ fit_label(tags[table]) }} as fit,
            max(e.cooks_distance) as max_place_cooks,
            arg_max({{ place_label(place, "e") }}, e.cooks_distance, 3) as influential_places
        from model.{{ table }} as e
        where isfinite(e.cooks_distance)
        group by all
    {% endfor %}
)

select
    coalesce(u.model, p.model) as model,
    coalesce(u.fit, p.fit) as fit,
    u.max_unit_cooks,
    u.influential_rows,
    u.heteroskedasticity,
    abs(u.heteroskedasticity) * (abs(u.heteroskedasticity) * sqrt(u.n) > 3)::integer
        as sure_heteroskedasticity,
    u.weight_correlation,
    abs(u.weight_correlation) * (abs(u.weight_correlation) * sqrt(u.n) > 3)::integer
        as sure_weight_correlation,
    p.max_place_cooks,
    p.influential_places
from of_units as u
full join of_places as p on u.model = p.model and u.fit = p.fit
