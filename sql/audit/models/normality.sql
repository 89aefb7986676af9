-- Purpose: how far standardised residuals and effects are from normal.
-- Grain: one row per model, fit and level of effects; residuals have a null level.
{% from "audit/labels.sql" import fit_label %}
create table audit.normality as
with standardised (model, fit, level, value) as (
    select null::varchar, null::varchar, null::varchar, null::double
    where false
    {% if "residuals" in tags %}
        union all
        select model, {{ fit_label(tags.residuals) }}, null, standardised
        from model.residuals
        union all
        select model, {{ fit_label(tags.effects) }}, level, standardised
        from model.effects
    {% endif %}
    {% if "shrinkage" in tags %}
        union all
        select model, {{ fit_label(tags.shrinkage) }}, null, residual
        from model.shrinkage
        where is_used
    {% endif %}
),

moments as (
    select
        model,
        fit,
        level,
        count(*) as n,
        skewness(value) as skewness,
        kurtosis(value) as kurtosis
    from standardised
    where isfinite(value)
    group by model, fit, level
)

select
    *,
    if(abs(skewness) > 3 * sqrt(6 / n), skewness, 0 * skewness) as sure_skewness,
    if(abs(kurtosis) > 3 * sqrt(24 / n), kurtosis, 0 * kurtosis) as sure_kurtosis
from moments
order by model, fit, level
