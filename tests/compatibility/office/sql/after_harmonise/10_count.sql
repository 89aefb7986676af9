create table harmonised.office_counts as
select '{{ settings.name }}' as job, {{ settings.geography.area }} as code, count(*) as n
from harmonised.census
group by all
