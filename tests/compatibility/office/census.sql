select census.* exclude (age), heads.age
from census
inner join heads on census.hid = heads.hid
where census.hid % 100 != 0
