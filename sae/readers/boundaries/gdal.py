"""Reads one layer with GDAL, through pyogrio.

GDAL picks a driver by a file's content, and some drivers follow addresses or open other files.
So it sees only copies, in a folder of their own, whose first bytes admit one driver.
It never sees a file of text.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import shapely
from pyogrio import raw

from sae.readers.boundaries.polygons import Layer
from sae.readers.encodings import Decoder

_AS_BYTES = "ISO-8859-1"  # leaves the choice of an encoding to us
_EXACT_IN_A_DOUBLE = 1e15
_CONFIGURATION = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "OGR_SQLITE_ALLOW_EXTERNAL_ACCESS": False,
    "OGR_SQLITE_LOAD_EXTENSIONS": "",
    # Some programs wind holes as they wind outer rings.
    "OGR_ORGANIZE_POLYGONS": "DEFAULT",
}


def read_layer(copy: Path, choose: Callable[[list[str]], str], decoder: Decoder) -> Layer:
    """Return the layer that `choose` picks among those that may hold polygons."""
    source, lacks_index = str(copy), not copy.with_suffix(".shx").exists()
    with _configured(_CONFIGURATION | {"SHAPE_RESTORE_SHX": lacks_index}):
        kinds = {name: kind for name, kind in pyogrio.list_layers(source) if kind}
        areas = [name for name, kind in kinds.items() if "Point" not in kind and "Line" not in kind]
        if not areas:
            return Layer({}, [], None)
        options = {"layer": choose(areas), "encoding": _AS_BYTES}
        about, ids, shapes, values = raw.read(
            source, force_2d=True, return_fids=True, datetime_as_string=True, **options
        )
        columns = {
            name: _exact(source, name, ids, column, options) if "int" in kind else _listed(column)
            for name, kind, column in zip(about["fields"], about["dtypes"], values, strict=True)
        }
        if key := pyogrio.read_info(source, **options)["fid_column"]:
            columns = {key.encode().decode(_AS_BYTES): ids.tolist()} | columns
    crs = about["crs"]
    is_stated = crs and not any(word in crs[:40].lower() for word in ("undefined", "local_cs"))
    return Layer(
        _decoded(columns, decoder),
        list(shapely.from_wkb(shapes, on_invalid="fix")),
        crs if is_stated else None,
    )


@contextmanager
def _configured(options: dict[str, Any]) -> Iterator[None]:
    """GDAL's configuration is the whole process's, so the caller gets its own back."""
    before = {name: pyogrio.get_gdal_config_option(name) for name in options}
    pyogrio.set_gdal_config_options(options)
    try:
        with warnings.catch_warnings(action="ignore"):  # of heights, curves and rings it mended
            yield
    finally:
        pyogrio.set_gdal_config_options(before)


def _listed(column: np.ndarray) -> list[Any]:
    return [None if isinstance(v, float) and np.isnan(v) else v for v in column.tolist()]


def _exact(
    source: str, name: str, ids: np.ndarray, column: np.ndarray, options: dict[str, str]
) -> list[Any]:
    """Integers come as doubles if one is missing, and a long code would lose its last digits."""
    if column.dtype.kind != "f" or not np.any(np.abs(column) >= _EXACT_IN_A_DOUBLE):
        return _listed(column)
    present = ids[~np.isnan(column)]
    (values,) = raw.read(source, columns=[name], fids=present, read_geometry=False, **options)[3]
    return list(map(dict(zip(present, values.tolist(), strict=True)).get, ids))


def _decoded(columns: dict[str, list[Any]], decoder: Decoder) -> dict[str, list[Any]]:
    values = (value for column in columns.values() for value in column if isinstance(value, str))
    texts = list(dict.fromkeys([*columns, *values]))
    spelt = dict(zip(texts, decoder.decode([t.encode(_AS_BYTES) for t in texts]), strict=True))
    return {
        spelt[name]: [spelt[value] if isinstance(value, str) else value for value in column]
        for name, column in columns.items()
    }
