-- Purpose: some census rows of every area, to compare with the survey. They are not stored.
-- Grain: one row per drawn row, with the units that it stands for as its `_weight`.
{# Variables
    area_path: the levels down to the area.
    columns: the covariates.
    n_rows: about how many rows to draw.
#}
with areas as (
    select
        {{ area_path | identifiers }},
        least(greatest({{ n_rows }} / count(*) over (), 10) / sum(_n_rows), 1) as _chance
    from audit.places
    where _source = 'census' and {{ area_path[-1] | identifier }} is not null
    group by {{ area_path | identifiers }}
),

places as (
    select
        p._place,
        a._chance
    from harmonised.places as p
    inner join areas as a on {{ area_path | same("p", "a") }}
)

select
    {{ (area_path + columns) | identifiers("c") }},
    c._count / p._chance as _weight
from harmonised.census as c
inner join places as p on c._place = p._place
where hash(c._row) % 1000003 < 1000003 * p._chance and c._count > 0 and isfinite(c._count)
order by c._row
