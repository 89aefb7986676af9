"""How often direct 95% intervals hold the truth, with Student's t and with the normal 1.96."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

import sae

N_AREAS, UNITS, SD_PSU, SD_UNIT = 10_000, 10, 0.25, 0.5
SPREAD = np.hypot(SD_PSU, SD_UNIT)
TRUTH = {"mean": np.exp(SPREAD**2 / 2), "fgt0": 0.3}


def coverage(psus, strata, rng):
    psu = np.repeat(np.arange(N_AREAS * psus), UNITS)
    welfare = np.exp(rng.normal(0, SD_PSU, N_AREAS * psus)[psu] + rng.normal(0, SD_UNIT, len(psu)))
    stratum = {"areas": psu // psus, "regions": psu // (50 * psus), "across areas": psu % 4}
    found = sae.direct(
        pd.DataFrame({"area": psu // psus, "psu": psu, "stratum": stratum[strata], "y": welfare}),
        welfare="y",
        area="area",
        psu="psu",
        strata="stratum",
        indicators=list(TRUTH),
        lines=float(np.exp(SPREAD * ndtri(TRUTH["fgt0"]))),
    ).estimates.query("level == 'area' and mse > 0")
    truth = found.indicator.map(TRUTH)
    inside = {
        "normal": (found.estimate - truth).abs() <= 1.96 * np.sqrt(found.mse),
        "student": (found.lower <= truth) & (truth <= found.upper),
    }
    return pd.DataFrame(inside).groupby(found.indicator).mean().unstack()


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    cases = [(s, k) for s in ("areas", "regions", "across areas") for k in (2, 4, 8)]
    print(pd.DataFrame({(s, k): 100 * coverage(k, s, rng) for s, k in cases}).T.round(1))
