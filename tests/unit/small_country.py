"""One small survey and census. `random.Random` gives the same numbers in every Python."""

import math
import random

import pandas as pd

SCHOOLING = ["None", "Básica", 'L\'école "B", 2']


def small_country():
    """Return a survey of 8 of the 12 municipalities, and the census that it was drawn from."""
    draw = random.Random(5).random
    rows = []
    for place in range(12):
        effect = draw() - 0.5
        for _ in range(25):
            schooling, rooms = int(3 * draw()), round(1 + 5 * draw(), 2)
            log_income = 7 + 0.3 * schooling + 0.1 * rooms + 0.5 * effect + draw() + draw() - 1
            rows.append(
                {
                    "folio": 1001 + len(rows),
                    "state": 1 + place // 4,
                    "mun": 7 + place % 4,
                    "members": 1 + int(6 * draw()),
                    "school": SCHOOLING[schooling],
                    "rooms": rooms,
                    "income": round(math.exp(log_income), 2),
                    "factor": round(1 + 2 * draw(), 2),
                }
            )
    everyone = pd.DataFrame(rows)
    is_sampled = (everyone.index % 2 == 0) & (everyone.index // 25 % 3 > 0)
    return everyone[is_sampled].reset_index(drop=True), everyone.drop(columns=["income", "factor"])
