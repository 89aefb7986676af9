-- Purpose: how far standardised residuals and effects are from normal.
-- Grain: one row per model, fit and level of effects; residuals have a null level.
{# Variables
    tags: for each table of the schema `model` that exists, the columns that tell fits apart.
#}
{% from "audit/labels.sql" import fit_label %}
create table audit.normality as
-- The first part has no rows. Each later one is there if some method wrote its table.
with standardised as (
    select
        null::varchar as model,
        null::varchar as fit,
        null::varchar as level,
        null::double as value
    where false
    {% if "residuals" in tags %}
        union all
        select
            model,
            {{ fit_label(tags.residuals) }} as fit,
            null as level,
            standardised::double as value
        from model.residuals
    {% endif %}
    {% if "effects" in tags %}
        union all
        select
            model,
            {{ fit_label(tags.effects) }} as fit,
            level::varchar as level,
            standardised::double as value
        from model.effects
    {% endif %}
    {% if "shrinkage" in tags %}
        union all
        select
            model,
            {{ fit_label(tags.shrinkage) }} as fit,
            null as level,
            residual::double as value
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
