-- Purpose: where every row went between the files and the models.
-- Grain: one row per source. n_read = n_left_out + n_excluded + n_modelled, plus any rows that
-- audit.merged_rows shows to have become part of another.
{# Variables
    sources: for each source, its table after any join, and the query that counts its modelled rows
        or `null`.
#}
create table audit.row_counts as
with counted as (
    {% for source, (joined, modelled) in sources.items() %}
        select
            {{ source | literal }} as source,
            (select count(*) from raw.{{ source }}) as n_read,
            (select count(*) from {{ joined }}) as n_joined,
            (select count(*) from harmonised.{{ source }}) as n_harmonised,
            (
                select count(distinct e.row) from audit.excluded_rows as e
                where e.source = {{ source | literal }}
            ) as n_excluded,
            ({{ modelled }}) as n_designed
        {{ "union all" if not loop.last }}
    {% endfor %}
)

select
    source,
    n_read,
    n_read - n_joined as n_left_out,
    n_harmonised,
    n_excluded,
    coalesce(n_designed, n_harmonised - n_excluded) as n_modelled
from counted
