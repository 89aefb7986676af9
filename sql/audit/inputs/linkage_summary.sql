-- Purpose: how well the survey's places match the census's.
-- Grain: one row per level.
{# Variables
    levels: the geography's levels, coarse to fine.
    area_path: the levels down to the area.
    linked: the levels at which a sampled place should be in the census.
    compares_counts: whether the census counts units, so that a sample cannot exceed it.
    unmatched: the pipeline file's `geography.unmatched`, or "sampled_whole" where the census
        leaves out the sample, and so may lack an area.
#}
create table audit.linkage_summary as
with places as (
    select
        level,
        concat_ws('/', {{ levels | identifiers }}) as place,
        status,
        n_survey,
        n_census,
        {{ compares_counts | literal }} and status = 'matched' and n_survey > n_census
            as is_oversampled
    from audit.linkage
),

levels as (
    select
        t.level,
        list_position([{{ levels | literals }}], t.level) as position,
        t.level in [{{ linked | literals }}] as is_linked
    from unnest([{{ levels | literals }}]) as t (level)
)

select
    l.level,
    l.position = {{ area_path | length }} as is_area,
    l.position < {{ area_path | length }} as is_above_area,
    if(l.is_linked, {{ unmatched | literal }}, null) as unmatched,
    count(*) filter (where p.status = 'matched') as n_matched,
    count(*) filter (where p.status = 'survey_only') as n_survey_only,
    count(*) filter (where p.status = 'census_only') as n_census_only,
    coalesce(sum(p.n_survey) filter (where p.status = 'survey_only'), 0)::bigint
        as n_unmatched_units,
    if({{ compares_counts | literal }}, count(*) filter (where p.is_oversampled), null)
        as n_oversampled,
    list(p.place order by p.place) filter (where p.status = 'survey_only') as survey_only,
    min(p.place, 10) filter (where p.status = 'census_only') as first_census_only,
    list(format('{} ({} sampled, {:g} counted)', p.place, p.n_survey, p.n_census) order by p.place)
    filter (where p.is_oversampled) as oversampled
from levels as l
left join places as p on l.level = p.level
group by l.position, l.level, l.is_linked
order by l.position
