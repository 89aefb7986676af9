-- Purpose: the missing and unusable values in every column that an estimator may use.
-- Grain: one row per source and column.
{# Variables
    uses: the columns: each has a `source`, `column`, `label`, `rule`, `is_covariate` and
        `is_required`.
#}
{% from "audit/inputs/sources.sql" import is_audited, units_in_row %}
{% from "audit/inputs/faults.sql" import is_impossible, is_not_positive %}
create table audit.columns as
with counted as (
    {% for use in uses %}
        select
            {{ loop.index }} as position,
            {{ use.source | literal }} as source,
            {{ use.column | literal }} as column_name,
            {{ use.label | literal }} as covariate,
            {{ use.is_covariate | literal }} as is_covariate,
            {{ use.is_required | literal }} as is_required,
            {{ use.rule | literal }} in ('positive', 'size') as must_be_positive,
            count(*) filter (where is_missing) as n_missing,
            fsum(units) filter (where is_missing) as missing_units,
            count(*) filter (where is_impossible) as n_impossible,
            count(*) filter (where is_not_positive) as n_not_positive,
            min(_row, 10) filter (where is_impossible) as impossible_rows,
            min(_row, 10) filter (where is_not_positive) as not_positive_rows
        from (
            select
                _row,
                {{ units_in_row(use.source) }} as units,
                {{ use.column | identifier }} is null as is_missing,
                {{ is_impossible(use) }} as is_impossible,
                {{ is_not_positive(use) }} as is_not_positive
            from harmonised.{{ use.source }}
            where {{ is_audited(use.source) }}
        )
        where is_missing or is_impossible or is_not_positive
        {{ "union all" if not loop.last }}
    {% endfor %}
),

totals as (
    select
        _source as source,
        fsum(if(_source = 'census', _n_units, _n_rows)) as n_units
    from audit.places
    group by _source
)

select
    c.source,
    c.column_name,
    c.covariate,
    c.source || '.' || c.covariate as term,
    c.is_covariate,
    c.is_required,
    c.must_be_positive,
    c.n_missing,
    coalesce(c.missing_units / nullif(t.n_units, 0), 0) as share_missing,
    c.n_impossible,
    c.n_not_positive,
    c.impossible_rows,
    c.not_positive_rows
from counted as c
left join totals as t on c.source = t.source
order by c.position
