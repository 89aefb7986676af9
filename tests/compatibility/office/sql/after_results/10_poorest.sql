create table results.office_poorest as
select max(estimate) as rate
from results.estimates
where indicator = 'fgt0'
