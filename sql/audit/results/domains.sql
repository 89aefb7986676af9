-- Purpose: the estimates beside the domains that should have one, and the range of each.
-- Grain: one row per model, domain, indicator and line that is wanted or found.
{# Variables
    area: the level that is the area.
    by: the columns by which estimates are broken down.
    keys: the levels and then the by-columns, which together name a domain.
    ranges: for each indicator, its least and greatest possible values; none is no bound.
#}
{% from "macros.sql" import all_null %}
{% from "audit/labels.sql" import place_label %}
{% set series = ("model", "indicator", "line") %}
create view audit.domains as
with ranges (indicator, least, most) as (
    values
    {% for name, (least, most) in ranges.items() %}
        ({{ name | literal }}, {{ least | literal }}, {{ most | literal }}),
    {% endfor %}
    (null::varchar, null::double, null::double)
),

wanted as (
    {% include "results/wanted.sql" %}
),

compared as (
    select
        {% for name in series + ("level",) + keys %}
            coalesce(e.{{ name | identifier }}, w.{{ name | identifier }})
                as {{ name | identifier }},
        {% endfor %}
        e.estimate,
        e.mse,
        e.lower,
        e.upper,
        e.quality,
        e.quality_reason,
        w.population,
        w.model is not null as _is_wanted
    from wanted as w
    full join results.estimates as e on {{ (series + ("level",) + keys) | same("w", "e") }}
)

select
    c.*,
    {{ place_label(keys, "c") }} as _label,
    c.level = {{ area | literal }} and {{ all_null(by, "c") }} as _is_area,
    -- An area-level model has no rows at some levels and cuts.
    bool_or(c.quality_reason != 'not estimated') over (
        partition by
            {% for name in by %}
                c.{{ name | identifier }} is null,
            {% endfor %}
            {{ (series + ("level",)) | identifiers("c") }}
    ) and c.population > 0 as _is_due,
    row_number() over (partition by {{ (series + ("level",) + keys) | identifiers("c") }}) > 1
    or (not c._is_wanted and c.model != 'direct') as _is_stray,
    1e-9 * greatest(abs(c.estimate), 1) as _slack,
    coalesce(r.least, '-inf') as _least,
    coalesce(m.population * (1 + 1e-6), r.most, 'inf') as _most
from compared as c
left join ranges as r on c.indicator = r.indicator
left join results.modelled as m
    on
        m.indicator = 'n_poor'
        -- The weights only estimate a population, so a direct count's interval may exceed it.
        and m.model != 'direct'
        and {{ (series + ("level",) + keys) | same("c", "m") }}
