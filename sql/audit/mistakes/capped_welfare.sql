-- Purpose: how many survey rows share the highest and the lowest welfare.
-- Grain: one row per end of the distribution, of welfare, the household's total and each part.
{# Variables
    parts: the file's columns that welfare is computed from. Each has a `term` for messages, a
        `table` and the SQL of its `value`.
#}
create table audit.capped_welfare as
with amounts as (
    select
        'welfare' as quantity,
        false as is_part,
        _welfare as amount
    from harmonised.survey
    union all
    -- Rounded, since welfare may have been rounded after its division by size.
    select
        'welfare times size' as quantity,
        false as is_part,
        round(_welfare * _size) as amount
    from harmonised.survey
    where (select bool_or(s._size != 1) from harmonised.survey as s)
    {% for part in parts %}
        union all
        select
            {{ part.term | literal }} as quantity,
            true as is_part,
            {{ part.value }} as amount
        from {{ part.table }}
    {% endfor %}
),

counted as (
    select
        quantity,
        is_part,
        amount,
        count(*) as n
    from amounts
    where isfinite(amount)
    group by quantity, is_part, amount
),

ends as (
    select
        c.quantity,
        e.side,
        arg_max(c.n, e.direction * c.amount, 11) as counts,
        count(*) as n_values,
        sum(c.n) as n_all,
        min(c.amount) as smallest
    from counted as c
    cross join (values ('highest', 1), ('lowest', -1)) as e (side, direction)
    group by c.quantity, c.is_part, e.side
    -- A part with few values is a deflator or the like, and one such as a wage may have a floor.
    having not c.is_part or (e.side = 'highest' and n_values > n_all / 10)
    union all by name
    from audit.area_maxima
)

select
    quantity,
    side,
    counts[1] as n_rows,
    counts[1] / n_all as share,
    counts[1] / list_median(counts[2:]) as times_next
from ends
-- Zero has a check of its own, and a scale of few points is full at its ends.
where n_values >= 50 and (side = 'highest' or smallest > 0)
order by times_next desc, quantity asc, side asc
