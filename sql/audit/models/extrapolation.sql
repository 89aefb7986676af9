-- Purpose: how far the census's values of a term reach beyond those that the model was fitted to.
-- Grain: one row per model and numeric term.
{# Variables
    terms: the covariates in unit-level fits: each has a `name` and `is_context`.
    models: the unit-level models.
    has_areas: whether area-level models wrote model.extrapolation.
#}
create table audit.extrapolation as
with reaches as (
    {% for term in terms %}
        (
            with in_sample as (
                select
                    min({{ term.name | identifier }}) as smallest,
                    max({{ term.name | identifier }}) as largest
                from design.survey
                where _position is not null
            ),

            in_census as (
                {% if term.is_context %}
                    select
                        min({{ term.name | identifier }}) as smallest,
                        max({{ term.name | identifier }}) as largest
                    from design.place_context
                {% else %}
                    select
                        min(smallest) as smallest,
                        max(largest) as largest
                    from audit.census_profile
                    where covariate = {{ term.name | literal }}
                {% endif %}
            )

            select
                unnest([{{ models | literals }}]) as model,
                {{ term.name | literal }} as term,
                greatest(c.largest - s.largest, s.smallest - c.smallest, 0)
                / nullif(s.largest - s.smallest, 0) as overreach
            from in_sample as s
            cross join in_census as c
        )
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
