"""The one door to Great Expectations, which takes seconds to import."""

import gc
import json
import logging
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sae.errors import SettingsError, suggestion
from sae.pipeline.audit.suites import Check

_BETWEEN = "expect_column_values_to_be_between"
_RANGE_KEYS = {"min_value", "max_value", "strict_min", "strict_max"}
_lock = threading.RLock()  # the library's context is global


class CrashError(Exception):
    """An expectation could not be evaluated."""


@dataclass(frozen=True)
class Validation:
    passed: bool
    failing: tuple[int, ...] = ()  # positions of rows, where the expectation is about rows
    observed: Any = None


def preload() -> None:
    """Import the library in the background, while DuckDB works."""

    def load() -> None:
        with _lock:
            _batches()

    threading.Thread(target=load, name="great-expectations").start()


def require_valid(check: Check) -> None:
    """Refuse a misspelt expectation, which the library's own loader would drop."""
    with _lock:
        _batches()
        from great_expectations.expectations.registry import (
            list_registered_expectation_implementations,
        )

        where = f"{check.suite}, check {check.name}"
        if check.type not in (known := list_registered_expectation_implementations()):
            raise SettingsError(
                f"{where}: there is no expectation {check.type!r}. {suggestion(check.type, known)}"
            )
        try:
            _expectation(check.type, check.kwargs)
        except Exception as error:  # the library has no common base for these
            reason = " ".join(str(error).split())
            raise SettingsError(f"{where}: `kwargs` do not suit {check.type}: {reason}") from None


def judge(check: Check, frame: pd.DataFrame) -> Validation:
    """Return the library's verdict on a frame with a default index, or raise `CrashError`."""
    bounds = {key: value for key, value in check.kwargs.items() if key != "column"}
    if not (check.is_shipped and check.type == _BETWEEN and bounds.keys() <= _RANGE_KEYS):
        return _validate(check.type, check.kwargs, frame)
    # A verdict costs 15 ms, and most checks ask the same thing: whether a count of zero is zero.
    values = frame[check.kwargs["column"]].to_numpy(np.float64, na_value=np.nan)
    distinct = np.unique(values[~np.isnan(values)])
    verdict = _judge_range(json.dumps(bounds), distinct.tobytes())
    failing = np.flatnonzero(np.isin(values, distinct[list(verdict.failing)]))
    return Validation(verdict.passed, tuple(failing.tolist()))


@lru_cache(maxsize=256)
def _judge_range(bounds: str, values: bytes) -> Validation:
    frame = pd.DataFrame({"value": np.frombuffer(values)})
    return _validate(_BETWEEN, {"column": "value", **json.loads(bounds)}, frame)


def _validate(kind: str, kwargs: dict[str, Any], frame: pd.DataFrame) -> Validation:
    with _lock:
        batch = _batches().get_batch({"dataframe": frame})
        try:
            outcome = batch.validate(_expectation(kind, kwargs), result_format="COMPLETE")
        except Exception as error:
            raise CrashError(str(error)) from None
    for message in _crashes(outcome.exception_info or {}):
        raise CrashError(message)
    failing = () if outcome.success else outcome.result.get("unexpected_index_list") or ()
    return Validation(bool(outcome.success), tuple(failing), outcome.result.get("observed_value"))


def _crashes(info: dict[str, Any]) -> Iterator[str]:
    """The library reports a crash either for the expectation or under each failed metric."""
    for each in [info] if "raised_exception" in info else info.values():
        if each["raised_exception"]:
            yield str(each["exception_message"])


def _expectation(kind: str, kwargs: dict[str, Any]) -> Any:
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

    return ExpectationConfiguration(type=kind, kwargs=dict(kwargs)).to_domain_obj()


@cache
def _batches() -> Any:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    # It logs hundreds of lines on import, and the values on which an expectation crashes.
    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    was_collecting = gc.isenabled()
    gc.disable()  # a quarter of the import goes into looking for garbage that is not there
    try:
        import great_expectations as gx
        from great_expectations.data_context.types import base
    finally:
        if was_collecting:
            gc.enable()
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("sae").add_dataframe_asset("measures")
    return asset.add_batch_definition_whole_dataframe("whole")
