-- Purpose: design.population with each household cut by its persons' by-values.
-- Grain: one row per unit and by-values.
{# Variables
    levels: the geography's levels, coarse to fine.
    by: the columns by which estimates are broken down.
    has_survey_members: whether the survey's persons differ in those columns too.
#}
create view design.persons as
with members as (
    select
        {{ by | identifiers }},
        _share,
        _row
    from harmonised.census_members
    {% if has_survey_members %}
        union all
        select
            {{ by | identifiers }},
            _share,
            -_row as _row
        from harmonised.survey_members
    {% endif %}
)

select
    {{ levels | identifiers("p") }},
    {% for name in by | map("identifier") %}
        case when m._row is null then p.{{ name }} else m.{{ name }} end as {{ name }},
    {% endfor %}
    coalesce(m._share, 1) as _share,
    coalesce(p._size, 1) * coalesce(m._share, 1) as _size,
    p._count,
    p._place,
    p._row
from design.population as p
left join members as m on p._row = m._row
