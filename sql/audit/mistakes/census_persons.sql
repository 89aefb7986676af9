-- Purpose: whether the census's rows are persons, though each carries its household's size.
-- Grain: one row.
{# Variables
    has_weights: whether the survey has weights.
    sample: "survey", or "direct" for published estimates.
#}
create table audit.census_persons as
-- In a file of persons, the rows with a size of k come in groups of k.
with grouped as (
    select
        count(*) >= 20
        -- Unless each counts as its share of the household.
        and coalesce(regr_slope(ln(greatest(n_units / n_rows, 1e-9)), ln(size)) > -0.5, true)
        and avg((n_rows % size = 0)::integer) >= 0.8
        and avg((n_rows % (size + 1) = 0)::integer) < 0.6 as is_in_groups
    from audit.size_counts
    where size >= 2
),

census as (
    select
        fsum(n_units) as n_units,
        fsum(n_persons) as n_persons
    from audit.size_counts
),

survey as (
    {% if has_weights %}
        select
            fsum(_weight * _size) as n_persons,
            fsum(_weight * _size) / fsum(_weight) as size_of_unit,
            fsum(_weight * _size * _size) / fsum(_weight * _size) as size_of_person
        from harmonised.{{ sample }}
        where _weight > 0 and _size > 0 and isfinite(_weight * _size)
    {% else %}
        select
            null::double as n_persons,
            null::double as size_of_unit,
            null::double as size_of_person
    {% endif %}
)

select
    c.n_units,
    c.n_persons,
    (
        coalesce(g.is_in_groups, false) or coalesce(
            abs(c.n_units / s.n_persons - 1) < 0.25 and c.n_persons > 1.7 * s.n_persons
            and 2 * abs(c.n_persons / c.n_units - s.size_of_person)
            < abs(c.n_persons / c.n_units - s.size_of_unit),
            false
        )
    )::integer as is_of_persons
from census as c
cross join survey as s
cross join grouped as g
