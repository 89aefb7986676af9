-- Purpose: whether the census's rows are persons, though each carries its household's size.
-- Grain: one row.
{# Variables
    levels: the geography's levels, coarse to fine.
    has_weights: whether the survey has weights.
    sample: "survey", or "direct" for published estimates.
#}
create table audit.census_persons as
-- In a file of persons, the rows with a size of k come in groups of k.
with places as (
    select
        p.{{ levels[0] | identifier }} as place,
        grouping(p.{{ levels[0] | identifier }}) = 1 as is_nation
    from audit.size_counts as c
    inner join harmonised.places as p on c._place = p._place
    where c.size >= 2
    group by rollup (p.{{ levels[0] | identifier }})
    having
        count(*) >= 20
        -- A table of counts has about the same rows for every size.
        and count(distinct c.n_rows) > 4
        -- Unless each counts as its share of the household.
        and coalesce(regr_slope(ln(greatest(c.n_units / c.n_rows, 1e-9)), ln(c.size)) > -0.5, true)
        and avg((c.n_rows % c.size = 0)::integer) >= if(is_nation, 0.8, 0.95)
        and avg((c.n_rows % (c.size + 1) = 0)::integer) < 0.6
),

grouped as (
    select
        count(*) > 0 as is_in_groups,
        if(bool_or(is_nation), null, array_to_string(min(place, 10), ', ')) as only_in
    from places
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
    coalesce(g.only_in, 'the nation') as places,
    (
        g.is_in_groups or coalesce(
            abs(c.n_units / s.n_persons - 1) < 0.25 and c.n_persons > 1.7 * s.n_persons
            and 2 * abs(c.n_persons / c.n_units - s.size_of_person)
            < abs(c.n_persons / c.n_units - s.size_of_unit),
            false
        )
    )::integer as is_of_persons
from census as c
cross join survey as s
cross join grouped as g
