"""The keys that keep a Fay-Herriot model free of its usual biases, as far as the data allow."""

from typing import Any

from sae.estimation.data.inputs import Areas
from sae.estimation.methods.fay_herriot.estimator import groups
from sae.estimation.methods.fay_herriot.options import FayHerriotOptions
from sae.estimation.methods.fay_herriot.response import FEWEST_TO_SMOOTH, raw_response
from sae.estimation.methods.fay_herriot.scales import SCALES
from sae.estimation.targets import Targets


def recommended_keys(areas: Areas, targets: Targets) -> dict[str, tuple[Any, str]]:
    """Return keys of `FayHerriot`, each with its value and the reason in one sentence.

    The keys hold for all indicators and `by` categories, so the one with the least data decides.
    """
    fewest = min(
        int(raw_response(direct.take(rows), indicator, SCALES["none"]).is_used.sum())
        for _, rows in groups(areas, targets, FayHerriotOptions(method="fay_herriot"))
        for indicator, direct in areas.direct.items()
    )
    keys: dict[str, tuple[Any, str]] = {
        "transform": (
            "none",
            "Direct estimates are nearly unbiased on their own scale, but not on another.",
        )
    }
    if fewest < FEWEST_TO_SMOOTH:
        reason = f"Only {fewest} areas have a usable variance, too few to smooth."
        return keys | {"smooth_variances": (False, reason)}
    reason = "Smoothed variances keep areas with a rate of 0, and do not favour low estimates."
    return keys | {"smooth_variances": (True, reason)}
