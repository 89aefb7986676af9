-- Purpose: how far standardised residuals and effects are from normal.
-- Grain: one row per model, fit and level of effects; residuals have a null level.
{% from "audit/labels.sql" import fit_label %}
create table audit.normality as
with standardised as (
    select
        null::varchar as model,
        null::varchar as fit,
        null::varchar as level,
        null::double as value
    where false
    {% for table in ("residuals", "effects", "shrinkage") if table in tags %}
        union all
        select
            model,
            {{ fit_label(tags[table]) }} as fit,
            {{ "level" if table == "effects" else "null" }}::varchar as level,
            {{ "residual" if table == "shrinkage" else "standardised" }}::double as value
        from model.{{ table }}
        {{ "where is_used" if table == "shrinkage" }}
    {% endfor %}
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
