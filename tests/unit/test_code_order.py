"""The order of codes and their random streams, which no spelling may change."""

import duckdb
import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from sae.estimation.data.codes import code_order, rank_codes
from sae.estimation.data.domains import Places
from sae.estimation.data.terms import expand
from sae.pipeline.warehouse.templates import in_order

NUMBERS = st.builds(
    "{:0{}}{}".format,
    st.integers(0, 120),
    st.integers(1, 4),
    st.sampled_from(["", ".0", ".5", "-9"]),
)
TEXTS = st.text("aAbB\u00e9\u00c9e\u0301 '\u2019-01", min_size=1, max_size=4)


@given(st.lists(NUMBERS | TEXTS, min_size=1, unique=True))
def test_sql_orders_codes_as_python_does(codes):
    query = f"select code from unnest(?) as t (code) order by {in_order(['code'])}"
    found = duckdb.execute(query, [codes]).fetchall()
    assert [code for (code,) in found] == sorted(codes, key=code_order)


def test_numbers_come_in_natural_order_and_the_first_is_the_reference():
    units = pd.DataFrame({"rooms": ["10", "9", None, "2", "9"]})
    ranks, values = rank_codes(units["rooms"])
    assert (ranks.tolist(), values) == ([2, 1, -1, 0, 1], ["2", "9", "10"])
    assert [term.name for term in expand(units, [], ["rooms"])] == ["rooms=9", "rooms=10"]


def test_codes_that_only_look_alike_get_their_own_draws():
    def draws(*towns):
        places = Places(pd.DataFrame({"town": towns}), ["town"], "town")
        return places.normals("town", np.arange(len(towns)), 5, 0).T.tolist()

    first, second, third = draws("07", "7", "8")
    assert first != second
    assert draws("7", "008") == [first, third]
