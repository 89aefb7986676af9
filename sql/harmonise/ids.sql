-- Purpose: the census's spelling of each survey id, where only one census id can be meant.
-- Grain: one row per survey id. Letter case, leading zeros and a final .0 are ignored.
create table staged.survey_ids as
with census as (
    select
        _id,
        ltrim(regexp_replace(lower(_id), '\.0+$', ''), '0') as _key
    from staged.census
),

survey as (
    select distinct
        _id,
        ltrim(regexp_replace(lower(_id), '\.0+$', ''), '0') as _key
    from staged.survey
)

select
    s._id as _found,
    min(c._id) as _id
from survey as s
inner join census as c on s._key = c._key
group by s._id
having count(distinct c._id) = 1
