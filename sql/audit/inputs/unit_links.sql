-- Purpose: whether the modelled survey units in census areas are found in the census by their id.
-- Grain: one row.
{# Variables
    area_path: the levels down to the area.
    includes_survey: whether the census holds the sampled units.
    linked: the levels at which a sampled place should be in the census.
    is_required: whether a model needs linked units.
    has_vacant: whether vacant dwellings were left out of the census.
#}
create table audit.unit_links as
with sampled as (
    select
        s.*,
        s._id is not null and count(*) over (partition by s._id) > 1 as _is_repeated
    from harmonised.survey as s
    anti join audit.excluded_rows as e on e.source = 'survey' and s._row = e.row
    {% if has_vacant %}
        -- Such a unit informs the fit, but the census has nobody there who could keep its welfare.
        anti join staged.vacant_dwellings as v on s._id = v._id
    {% endif %}
),

areas as (
    select distinct {{ area_path | identifiers }}
    from harmonised.places
),

found as (
    select
        s._row,
        count(c._row) as n_found,
        bool_or(s._is_repeated) as is_repeated,
        -- A census row that is set aside, perhaps for lack of a code, is never predicted.
        bool_and(x.row is not null or ({{ linked | same("s", "c") }})) as is_in_place,
        coalesce(min(c._count), 1) >= 1 as is_counted,
        bool_or(a.{{ area_path[0] | identifier }} is not null) as is_in_census_area
    from sampled as s
    left join harmonised.census as c on s._id = c._id
    left join audit.excluded_rows as x on x.source = 'census' and c._row = x.row
    left join areas as a on {{ area_path | same("s", "a") }}
    group by s._row
),

judged as (
    select
        _row,
        n_found = 0 and is_in_census_area as is_lost,
        n_found > 1 or (n_found = 1 and (is_repeated or not is_in_place or not is_counted))
            as is_mislinked,
        n_found > 0 and is_in_place as is_listed
    from found
)

select
    {{ includes_survey | literal }} as includes_survey,
    {{ is_required | literal }} as is_required,
    count(*) filter (where is_lost) as n_lost,
    count(*) filter (where is_mislinked) as n_mislinked,
    count(*) filter (where is_listed) as n_listed,
    min(_row, 10) filter (where is_lost) as lost_rows,
    min(_row, 10) filter (where is_mislinked) as mislinked_rows,
    min(_row, 10) filter (where is_listed) as listed_rows
from judged
