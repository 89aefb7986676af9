-- Purpose: the census's categories that a model does not meet among its survey rows.
-- Grain: one row per categorical column and column that splits a model.
{# Variables
    categories: pairs of a categorical column and the columns that split its model, if any.
    columns: every column in those pairs, once.
#}
create table audit.unseen_categories as
with units as not materialized (
    select
        {{ columns | identifiers }},
        if(isfinite(_count), _count, null) as _units,
        false as _is_sampled
    from harmonised.census
    union all
    select
        {{ columns | identifiers("s") }},
        null as _units,
        true as _is_sampled
    from harmonised.survey as s
    anti join audit.excluded_rows as e on e.source = 'survey' and s._row = e.row
),

-- Each column's categories, within each part of its split. With no split, the lists are empty.
cells as (
    {% for name, split in categories %}
        select
            {{ loop.index }} as position,
            {{ name | literal }} as covariate,
            [{{ split | literals }}]::varchar[] as split,
            [{{ split | identifiers("u") }}]::varchar[] as part,
            u.{{ name | identifier }} as category,
            fsum(u._units) as n_units,
            bool_or(u._is_sampled) as is_sampled
        from units as u
        group by {{ (split + (name,)) | identifiers("u") }}
        {{ "union all" if not loop.last }}
    {% endfor %}
),

judged as (
    select
        *,
        -- A part with no sample at all is reported once, as a category of the split's column.
        len(split) = 0 or bool_or(is_sampled) over (partition by position, part) as is_fitted,
        is_fitted and category is not null and n_units > 0 and not is_sampled as is_unseen,
        format('{} ({:,} units)', category, round(n_units)::bigint)
        || coalesce(' where ' || split[-1] || ' is ' || concat(array_to_string(part, '/')), '')
            as label
    from cells
)

select
    covariate,
    split[-1] as split_column,
    count(*) filter (where is_unseen) as n_unseen,
    list(label order by label) filter (where is_unseen) as unseen,
    min(distinct category, 10) filter (where is_sampled) as first_seen
from judged
group by position, covariate, split
order by position
