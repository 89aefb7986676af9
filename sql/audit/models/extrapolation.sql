-- Purpose: how far the census's values of a term reach beyond those that the model was fitted to.
-- Grain: one row per unit-level model and numeric term.
create table audit.extrapolation as
with ranges as (
    {% for term in terms %}
        {% set value = term.name | identifier %}
        select
            {{ term.name | literal }} as term,
            greatest(c.largest - s.largest, s.smallest - c.smallest, 0)
            / nullif(s.largest - s.smallest, 0) as overreach
        from (
            select min({{ value }}) as smallest, max({{ value }}) as largest
            from design.survey
            where _position is not null
        ) as s
        cross join (
            {% if term.is_context %}
                select min({{ value }}) as smallest, max({{ value }}) as largest
                from design.place_context
            {% else %}
                select min(smallest) as smallest, max(largest) as largest
                from audit.census_profile
                where covariate = {{ term.name | literal }}
            {% endif %}
        ) as c
        {{ "union all" if not loop.last }}
    {% endfor %}
)

select distinct
    c.model,
    c.term,
    r.overreach
from model.coefficients as c
inner join ranges as r on c.term = r.term
where c.model in ({{ models | map("literal") | join(", ") }})
order by c.model asc, r.overreach desc, c.term asc
