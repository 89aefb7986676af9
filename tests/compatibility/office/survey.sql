select survey.*, heads.age
from survey
inner join heads on survey.hid = heads.hid
where heads.age < 79
