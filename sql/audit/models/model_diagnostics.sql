-- Purpose: each fit's diagnostics, side by side. Those that a method lacks are null.
-- Grain: one row per model and fit.
{# Variables
    tags: for each table of the schema `model` that exists, the columns that tell fits apart.
#}
{% from "audit/labels.sql" import fit_label %}
create table audit.model_diagnostics as
with parameters as (
    select
        model,
        {{ fit_label(tags.parameters) }} as fit,
        min(value) filter (where name = 'converged') as converged,
        min(value) filter (where name = 'r2_marginal') as r2_marginal,
        min(value) filter (where name = 'r2_conditional') as r2_conditional
    from model.parameters
    group by model, fit
),

inflation as (
    select
        model,
        {{ fit_label(tags.selection) }} as fit,
        max(vif) as max_vif,
        arg_max(term, (vif, term)) as max_vif_term
    from model.selection
    where kept and vif is not null
    group by model, fit
),

shapes as (
    select
        model,
        fit,
        min(skewness) filter (where level is null) as residual_skewness,
        min(kurtosis) filter (where level is null) as residual_kurtosis,
        arg_max(skewness, abs(skewness)) filter (where level is not null) as effect_skewness,
        max(kurtosis) filter (where level is not null) as effect_kurtosis
    from audit.normality
    group by model, fit
)

select
    p.*,
    v.max_vif,
    v.max_vif_term,
    s.residual_skewness,
    s.residual_kurtosis,
    s.effect_skewness,
    s.effect_kurtosis,
    i.heteroskedasticity,
    i.weight_correlation
from parameters as p
left join inflation as v on p.model = v.model and p.fit = v.fit
left join shapes as s on p.model = s.model and p.fit = s.fit
left join audit.influence as i on p.model = i.model and p.fit = i.fit
order by p.model, p.fit
