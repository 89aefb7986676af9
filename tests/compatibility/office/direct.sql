select direct.*, sizes.n as sampled
from direct
inner join sizes on direct.place = sizes.place
where direct.year = 2023
