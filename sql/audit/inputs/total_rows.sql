-- Purpose: census rows that hold as many persons as all the others of the nation or their region.
-- Grain: one row.
{# Variables
    levels: the geography's levels, coarse to fine.
#}
{% from "audit/labels.sql" import place_label %}
create table audit.total_rows as
with places as (
    select
        {{ place_label(levels, "p") }} as _label,
        p._n_rows,
        p._n_persons,
        sum(p._n_persons) over () as _in_nation,
        sum(p._n_persons) over (partition by p.{{ levels[0] | identifier }}) as _in_region,
        sum(p._n_rows) over () as _rows_in_nation,
        sum(p._n_rows) over (partition by p.{{ levels[0] | identifier }}) as _rows_in_region
    from audit.places as p
    where p._source = 'census'
)

-- A small number, or one of a few, may equal the others' sum by chance.
select
    count(*) as n_rows,
    min(_label, 10) as places
from places
where
    _n_rows = 1 and _n_persons >= 100 and _label != 'the nation' and (
        (_rows_in_nation > 3 and abs(_in_nation - 2 * _n_persons) <= 1e-6 * _n_persons)
        or (_rows_in_region > 3 and abs(_in_region - 2 * _n_persons) <= 1e-6 * _n_persons)
    )
