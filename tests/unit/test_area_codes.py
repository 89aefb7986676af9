"""Areas are judged by what truly tells them apart, and not by the noise in their census means."""

import numpy as np
import pandas as pd
import pytest

from sae.pipeline.audit.mistakes.area_codes import misplaced_areas
from sae.pipeline.audit.mistakes.units import Pair

NAMES = list("abcdef")


def log_odds(spread, shift, n_areas=600):
    rng = np.random.default_rng(0)
    means = rng.normal(0, spread, (n_areas, len(NAMES)))

    def units(n, shift):
        area = np.repeat(np.arange(n_areas), n)
        frame = pd.DataFrame(means[area] + rng.normal(size=(len(area), len(NAMES))), columns=NAMES)
        return frame.assign(area=((area + shift) % n_areas).astype(str), _weight=1.0)

    survey, cluster = units(40, shift), np.arange(40 * n_areas) // 10
    pair = Pair.of(survey, units(40, 0), NAMES, [], ["area"], cluster)
    return misplaced_areas(pair)["log_odds"][0]


@pytest.mark.parametrize("spread", [0, 0.05, 0.3])
def test_right_codes_pass_however_little_the_areas_differ(spread):
    assert log_odds(spread, shift=0) < 4


def test_shifted_codes_are_found_among_many_areas():
    assert log_odds(0.3, shift=1) > 100
