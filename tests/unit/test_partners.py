"""Secondary suppression on bare tables, against dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sae.estimation.targets import Geography
from sae.pipeline.confidentiality.cells import Cells
from sae.pipeline.confidentiality.partners import Crowd, Dominance, Risk, with_partners
from tests.pipeline.attacker import small_sums

LEVELS = ("state", "district")


def protected(units, by=(), **rules):
    """Return who is in each cell, and which cells are hidden so that sums hold three units."""
    cells = Cells(units.astype("str"), Geography(LEVELS, "district"), LEVELS, by)
    inside = np.zeros((len(cells), len(units)), bool)
    inside[cells.of_rows, np.arange(len(units))] = True
    count = inside.sum(axis=1).astype(float)
    if (welfare := rules.pop("welfare", None)) is not None:
        rules["dominance"] = Dominance((inside * welfare).max(axis=1), inside @ welfare, 0.75)
    risk = Risk(count < 3, [Crowd(count, 3)], **rules)
    cost = 1 + 0.01 * count / len(units)
    return cells, inside, with_partners(cells.parents, cells.is_finest, risk, count < 0, cost)


def hidden_districts(sizes, **rules):
    units = pd.DataFrame({"state": 0, "district": np.repeat(range(len(sizes)), sizes)})
    cells, _, hidden = protected(units, **rules)
    return cells.labels.loc[hidden, "district"].astype(int).tolist()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(0, 3), st.integers(5, 150))
def test_no_sum_of_one_or_two_units_follows(seed, n_by, n_units):
    rng, by = np.random.default_rng(seed), ("a", "b", "c")[:n_by]
    shares = {key: rng.dirichlet([2] * rng.integers(1, 5)) for key in (*LEVELS, *by)}
    units = pd.DataFrame({key: rng.choice(len(p), n_units, p=p) for key, p in shares.items()})
    _, inside, hidden = protected(units, by)
    assert small_sums(inside[~hidden], np.ones(n_units, bool)) == []


@pytest.mark.parametrize(
    ("sizes", "rules", "expected"),
    [
        ([9, 5, 7], {}, []),
        ([9, 1, 5, 7], {}, [1, 2]),
        ([9, 1, 2, 7], {}, [1, 2]),
        ([9, 1, 1, 7], {}, [1, 2, 3]),
        ([9, 1, 1, 1, 7], {}, [1, 2, 3]),
        ([9, 1, 1, 1, 7], {"is_count": True}, [1, 2, 3, 4]),
        ([1, 3, 9, 20], {"welfare": np.r_[20, np.ones(32)]}, [0, 1, 2]),
    ],
)
def test_no_more_is_hidden_than_the_sum_needs(sizes, rules, expected):
    assert hidden_districts(sizes, **rules) == expected


def test_a_small_group_costs_one_rectangle_and_no_total():
    index = pd.MultiIndex.from_product([range(2), range(5), range(3)], names=[*LEVELS, "group"])
    units = index.repeat([1] + [5] * 29).to_frame(index=False)
    cells, _, hidden = protected(units, ("group",))
    assert hidden.sum() == 4
    assert cells.labels[hidden].notna().all(axis=None)
