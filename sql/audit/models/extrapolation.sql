-- Purpose: how far the census's values of a term reach beyond those that the model was fitted to.
-- Grain: one row per model and numeric term.
create table audit.extrapolation as
with
{% for term in terms %}
    {% set column = term.name | identifier %}
    sample_{{ loop.index }} as (
        select
            min({{ column }}) as smallest,
            max({{ column }}) as largest
        from design.survey
        where _position is not null
    ),

    census_{{ loop.index }} as (
        select
            min({{ column if term.is_context else "smallest" }}) as smallest,
            max({{ column if term.is_context else "largest" }}) as largest
        from {{ "design.place_context" if term.is_context else "audit.census_profile" }}
        where {{ "true" if term.is_context else "covariate = " ~ term.name | literal }}
    ),
{% endfor %}

reaches as (
    {% for term in terms %}
        select
            unnest([{{ models | map("literal") | join(", ") }}]) as model,
            {{ term.name | literal }} as term,
            greatest(c.largest - s.largest, s.smallest - c.smallest, 0)
            / nullif(s.largest - s.smallest, 0) as overreach
        from sample_{{ loop.index }} as s
        cross join census_{{ loop.index }} as c
        {{ "union all" if has_areas or not loop.last }}
    {% endfor %}
    {% if has_areas %}
        select
            model,
            term,
            overreach
        from model.extrapolation
        where isfinite(overreach)
    {% endif %}
)

select
    r.model,
    r.term,
    max(r.overreach) as overreach
from reaches as r
semi join model.coefficients as m on r.model = m.model and r.term = m.term
group by r.model, r.term
order by r.model asc, overreach desc, r.term asc
