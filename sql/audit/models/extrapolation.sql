-- Purpose: how far the census's values of a term reach beyond those that the model was fitted to.
-- Grain: one row per unit-level model and numeric term.
create table audit.extrapolation as
with sample as (
    {% for term in terms %}
        select
            {{ term.name | literal }} as term,
            min({{ term.name | identifier }}) as smallest,
            max({{ term.name | identifier }}) as largest
        from design.survey
        where _position is not null
        {{ "union all" if not loop.last }}
    {% endfor %}
),

census as (
    {% for term in terms %}
        select
            {{ term.name | literal }} as term,
            {% if term.is_context %}
                min({{ term.name | identifier }}) as smallest,
                max({{ term.name | identifier }}) as largest
            {% else %}
                min(smallest) as smallest,
                max(largest) as largest
            {% endif %}
        from {{ "design.place_context" if term.is_context else "audit.census_profile" }}
        where {{ "true" if term.is_context else "covariate = " ~ term.name | literal }}
        {{ "union all" if not loop.last }}
    {% endfor %}
)

select distinct
    m.model,
    m.term,
    greatest(c.largest - s.largest, s.smallest - c.smallest, 0)
    / nullif(s.largest - s.smallest, 0) as overreach
from model.coefficients as m
inner join sample as s on m.term = s.term
inner join census as c on m.term = c.term
where m.model in ({{ models | map("literal") | join(", ") }})
order by m.model asc, overreach desc, m.term asc
