"""The array types that signatures use."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


Batch = Mapping[str, NDArray[Any]]  # some census rows, by column
