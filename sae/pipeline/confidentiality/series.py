"""The warehouse's estimates by cell, and the reasons for which some are hidden."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.indicators.definitions import Indicator, modelled
from sae.pipeline.confidentiality.cells import Cells
from sae.pipeline.confidentiality.rules import Reason
from sae.pipeline.job import Job
from sae.pipeline.warehouse.templates import identifier, identifiers
from sae.spec.specification import BENCHMARKED

_SERIES = ["model", "indicator", "line"]
_TEXTS = np.array([reason.text for reason in Reason], dtype=object)


@dataclass
class _Rows:
    cell: Ints
    estimate: Floats
    is_reliable: Bools
    reason: Ints


class Series:
    """A series is one model's estimates of one indicator at one line."""

    def __init__(self, job: Job, cells: Cells) -> None:
        self._warehouse, self._cells = job.warehouse, cells
        self._area = job.settings.geography.area
        self._named = cells.labels.reset_index(names="_cell")
        self.counts: dict[str, Ints] = {}  # the reasons of `n_sample` and of `population`
        chosen = job.settings.release.models
        found = self._by_cell("results.estimates", "estimate", "quality != 'suppressed'")
        self._rows = {
            key: _Rows(cell, estimate, is_reliable > 0, np.zeros(len(cell), np.int64))
            for key, (cell, estimate, is_reliable) in found.items()
            if not chosen or key[0] in chosen
        }
        self.models = list(dict.fromkeys(key[0] for key in self._rows))
        self._benchmarks = self._by_cell("model.benchmark_factors", "target")
        self._weights = self._by_cell("model.shrinkage", "shrinkage")

    def _by_cell(self, table: str, *values: str) -> dict[tuple[str, ...], list[np.ndarray]]:
        """Return the cells and values of each series of a table."""
        warehouse = self._warehouse
        if not warehouse.has(*table.split(".")):
            return {}
        present = warehouse.columns(table)
        if "indicator" not in present:
            return {}
        lacking = {"level": "?"} | dict.fromkeys(self._cells.labels.columns[1:], "null")
        same = " and ".join(
            f"c.{name} is not distinct from {f't.{name}' if key in present else absent}"
            for key, absent in lacking.items()
            for name in [identifier(key)]
        )
        lists = ", ".join(f"list(coalesce(({value})::double, 'nan'))" for value in values)
        warehouse.connection.register("named_cells", self._named)
        found = warehouse.connection.execute(
            f"select {identifiers(_SERIES, 't')}, list(c._cell), {lists} from {table} as t "
            f"inner join named_cells as c on {same} group by all order by 1, 2, 3",
            [] if "level" in present else [self._area],
        ).df()
        warehouse.connection.unregister("named_cells")
        return {
            (model, indicator, line if isinstance(line, str) else ""): list(map(np.asarray, arrays))
            for model, indicator, line, *arrays in found.itertuples(index=False)
        }

    def _of(self, models: Iterable[str], indicators: Sequence[Indicator]) -> list[_Rows]:
        keys = (_key(model, indicator) for model in models for indicator in indicators)
        return [self._rows[key] for key in keys if key in self._rows]

    def shown(self, models: Iterable[str], indicators: Sequence[Indicator]) -> Bools:
        """Return the cells in which any of these series is still to be released."""
        shown = np.zeros(len(self._cells), bool)
        for rows in self._of(models, indicators):
            shown[rows.cell[rows.is_reliable & (rows.reason == 0)]] = True
        return shown

    def estimates(self, models: Iterable[str], indicator: Indicator) -> Floats:
        """Return the first model's that has any."""
        values = np.full(len(self._cells), np.nan)
        for rows in self._of(models, [indicator])[:1]:
            values[rows.cell] = rows.estimate
        return values

    def bounds(
        self, models: Iterable[str], indicators: Sequence[Indicator]
    ) -> dict[tuple[str, Indicator], Floats]:
        """Return the lower and upper ends of each model's intervals, by cell."""
        found, bounds = self._by_cell("results.estimates", "lower", "upper"), {}
        for model, indicator in product(models, indicators):
            if (key := _key(model, indicator)) in self._rows:
                cell, *ends = found[key]
                bounds[model, indicator] = np.full((2, len(self._cells)), np.nan)
                bounds[model, indicator][:, cell] = ends
        return bounds

    def share_a_fit(self, ones: Sequence[str], others: Sequence[str]) -> bool:
        """Whether a model of each list has the same coefficients."""
        return self._warehouse.has("model", "coefficients") and any(
            set(models) & set(ones) and set(models) & set(others)
            for (models,) in self._warehouse.rows(
                "select list(model) from (select model, list_sort(list(round(estimate, 6))) as fit "
                "from model.coefficients group by model) group by fit"
            )
        )

    def benchmarks(self, model: str, indicators: Sequence[Indicator]) -> Bools:
        """Return the cells whose direct estimates a released twin of the model repeats."""
        found = np.zeros(len(self._cells), bool)
        for key in (_key(model, indicator) for indicator in indicators):
            if key in self._benchmarks and BENCHMARKED.format(model) in self.models:
                cell, target = self._benchmarks[key]
                found[cell[np.isfinite(target)]] = True
        return found

    def direct_weights(self, model: str, indicator: Indicator) -> Floats:
        weights = np.zeros(len(self._cells))
        if (key := _key(model, modelled(indicator))) in self._weights:
            cell, found = self._weights[key]
            weights[cell] = found
        return weights

    def hide(self, models: Iterable[str], indicators: Sequence[Indicator], reasons: Ints) -> None:
        """A row keeps the first of its reasons, in the order of `Reason`."""
        for rows in self._of(models, indicators):
            new = np.where(np.isnan(rows.estimate), 0, reasons[rows.cell])
            is_first = (new > 0) & ((rows.reason == 0) | (new < rows.reason))
            rows.reason = np.where(is_first, new, rows.reason)

    def store(self) -> None:
        for (model, indicator, line), rows in self._rows.items():
            tags = {"model": model, "indicator": indicator, "line": line or None}
            self._store("results.confidential", rows.cell, rows.reason, tags)
        named = self._cells.labels.index.to_numpy()
        for name, reasons in self.counts.items():
            self._store("results.confidential_counts", named, reasons[named], {"_count_of": name})

    def _store(self, table: str, cell: Ints, reasons: Ints, tags: dict[str, str | None]) -> None:
        if len(at := np.flatnonzero(reasons)):
            at = at[np.argsort(cell[at])]
            rows = self._cells.labels.loc[cell[at]].assign(**tags, _reason=_TEXTS[reasons[at]])
            self._warehouse.store(table, rows)


def _key(model: str, indicator: Indicator) -> tuple[str, ...]:
    return model, indicator.name, indicator.line_name or ""
