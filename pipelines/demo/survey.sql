-- Rolls the roster up to one row per household. Person 1 is the head.
with families as (
    select
        folio,
        count(*) as members,
        count(*) filter (age < 15) as children
    from persons
    group by folio
)

select
    survey.*,
    families.members,
    families.children,
    head.age as head_age,
    head.sex as head_sex,
    head.schooling as head_schooling
from survey
left join families on survey.folio = families.folio
left join persons as head on survey.folio = head.folio and head.person = 1
