"""The cases whose numbers are pinned, and how their tables are recorded and compared.

A case is `frames/<call>`, `pipeline/<file>/<model>` or `study/<file>/<scenario>/<model>`.
"""

import json
from functools import cache

import numpy as np
import pandas as pd

import sae
from tests.compatibility.harness import PIPELINES, STUDIES, command
from tests.compatibility.program import CALLS, result_of

RTOL, ATOL = 1e-7, 1e-10

MODEL_TABLES = (
    *("results.estimates", "model.selection", "model.coefficients", "model.parameters"),
    *("model.residuals", "model.effects", "model.transform_profile", "model.rho_posterior"),
    *("model.cross_validation", "model.shrinkage", "model.extrapolation", "model.morans_i"),
    *("model.benchmark_factors", "model.lasso_path"),
)
SURVEY_TABLES = ("results.lines", "model.design_effects", "audit.row_counts")

# A later release may word these anew, and may judge a study by more than its errors.
_WORDING = ("reason", "verdict", "rank")
_MAY_GAIN_ROWS = ("parameters", "summary", "areas")
_WHOLE = ("estimates", "selection", "coefficients", "parameters", "summary")
_ROWS_KEPT = 6  # of the other tables, evenly spread


@cache
def _outcome(folder, line):
    return command(folder, line)


def run_of(name, folder):
    outcome = _outcome(folder, f"run {name}.toml --json --threads 1")
    return sae.open_run(outcome.json()["path"])


def study_of(name, folder):
    _outcome(folder, f"simulate {name}.toml --threads 1").succeeded()
    return folder / "out" / name


def study_tables(output):
    summary = pd.read_csv(output / "summary.csv")
    return {"summary": summary, "areas": pd.read_parquet(output / "areas.parquet")}


@cache
def _pipeline_cases(name, folder):
    cases = {}
    with run_of(name, folder).connect() as connection:
        for table in tables_in(connection).keys() & {*MODEL_TABLES, *SURVEY_TABLES}:
            rows = connection.sql(f"from {table}").df()
            groups = rows.groupby("model") if table in MODEL_TABLES else [("direct", rows)]
            for model, own in groups:
                cases.setdefault(f"pipeline/{name}/{model}", {})[table.split(".")[1]] = own
    return cases


@cache
def _study_cases(name, folder):
    cases = {}
    for table, rows in study_tables(study_of(name, folder)).items():
        for (scenario, model), own in rows.groupby(["scenario", "model"]):
            cases.setdefault(f"study/{name}/{scenario}/{model}", {})[table] = own
    return cases


def tables_of(case, folder):
    front_end, _, name = case.partition("/")
    if front_end == "frames":
        result = result_of(name, folder)
        return {"estimates": result.estimates, **result.tables}
    cases_of = _pipeline_cases if front_end == "pipeline" else _study_cases
    return cases_of(name.partition("/")[0], folder)[case]


def all_cases(folder):
    yield from (f"frames/{name}" for name in CALLS)
    for name in PIPELINES:
        yield from sorted(_pipeline_cases(name, folder))
    for name in STUDIES:
        yield from _study_cases(name, folder)


def tables_in(connection):
    """Return the type of each column of each table and view of a warehouse."""
    tables = {}
    query = """
        select schema_name || '.' || table_name, column_name, data_type
        from duckdb_columns() where not internal order by 1, column_index
    """
    for table, column, kind in connection.execute(query).fetchall():
        tables.setdefault(table, {})[column] = kind
    return tables


# Direct intervals took 1.96 standard errors whatever the degrees of freedom, and covered under 70%
# with two PSUs. Their ends moved, and so did their coverage in studies: see tests/unit/test_direct.
DIRECT_INTERVALS = {
    "estimates": ("lower", "upper"),
    "areas": ("coverage",),
    "summary": ("coverage", "coverage_se"),
}


def before_corrections(name, table):
    """Return the models' rows, and the direct estimates' rows without their corrected columns."""
    is_direct = table["model"] == "direct"
    corrected = list(DIRECT_INTERVALS.get(name, ()))
    return table[~is_direct], table[is_direct].drop(columns=corrected)


def recorded(name, table):
    """Return a table as JSON's types, with its numbers to ten digits."""
    shown = table.drop(columns=list(_WORDING), errors="ignore")
    keys = [column for column in shown if not _is_number(shown[column]) or column == "survey_row"]
    rows = _keyed(shown, keys)
    if name not in _WHOLE:
        rows = rows.iloc[:: max(1, len(rows) // _ROWS_KEPT)]
    return {
        "columns": list(table.columns),
        "n_rows": len(table),
        "keys": keys,
        "rows": list(rows.index),
        "numbers": {
            column: [None if np.isnan(x) else float(f"{x:.10g}") for x in _floats(rows[column])]
            for column in shown
            if column not in keys
        },
    }


def assert_same(name, table, pinned):
    """Rows are matched by their labels, so their order and any further columns do not matter."""
    assert not set(pinned["columns"]) - set(table.columns), f"{name} lost columns"
    if name not in _MAY_GAIN_ROWS:
        assert len(table) == pinned["n_rows"], f"{name} has other rows"
    rows = _keyed(table, pinned["keys"])
    lost = [row for row in pinned["rows"] if row not in rows.index]
    assert not lost, f"{name} lost rows of {pinned['keys']}"
    if name in _MAY_GAIN_ROWS:
        assert rows.index.str.endswith("#0").all(), f"{name} repeats rows of {pinned['keys']}"
    rows = rows.loc[pinned["rows"]]
    for column, values in pinned["numbers"].items():
        found, expected = _floats(rows[column]), np.array(values, dtype=np.float64)
        moved = ~np.isclose(found, expected, rtol=RTOL, atol=ATOL, equal_nan=True)
        assert not moved.any(), (
            f"{name}.{column} moved in {moved.sum()} of {len(moved)} rows. At "
            f"{rows.index[moved][0]} it is {found[moved][0]:.10g}, not {expected[moved][0]:.10g}."
        )


def _keyed(table, keys):
    """Index the rows by their labels, and number those that share them."""
    seen, labels = {}, []
    for row in table[keys].astype(object).to_numpy():
        label = json.dumps([None if pd.isna(value) else str(value) for value in row])
        seen[label] = seen.get(label, -1) + 1
        labels.append(f"{label}#{seen[label]}")
    return table.set_axis(pd.Index(labels, dtype=object))


def _is_number(column):
    return pd.api.types.is_numeric_dtype(column)


def _floats(column):
    return column.to_numpy(dtype=np.float64, na_value=np.nan)
