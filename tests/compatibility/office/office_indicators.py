"""An indicator of the office's own."""

import numpy as np


def near_line(welfare, weights):
    return np.average(np.abs(welfare / 1000 - 1) < 0.25, weights=weights)
