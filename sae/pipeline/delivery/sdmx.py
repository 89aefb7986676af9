"""The release as SDMX-CSV 2.0, with its structure definition in SDMX-ML 3.0."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import jinja2
import pandas as pd

from sae.pipeline.settings.schema import Settings

DATA_FILE = "estimates.sdmx.csv"
STRUCTURE_FILE = "estimates.sdmx.xml"

_TOTAL, _NOT_APPLICABLE = "_T", "_Z"
_STATUS = {"ok": "E", "caution": "U", "suppressed": "Q"}
_STATUS_NAMES = {"E": "Estimated value", "U": "Low reliability", "Q": "Missing value; suppressed"}
_CONFIDENTIALITY_NAMES = {
    "F": "Free (free for publication)",
    "N": "Not for publication, restricted for internal use only",
    "C": "Confidential statistical information",
}
_CONFIDENTIALITY = {"confidential": "C", "unreliable": "N"}  # by why a value is blank
_ATTRIBUTES = {
    "MSE": ("mse", "Mean squared error"),
    "CV": ("cv", "Coefficient of variation, as a fraction"),
    "LOWER_BOUND": ("lower", "Lower end of the 95% interval"),
    "UPPER_BOUND": ("upper", "Upper end of the 95% interval"),
    "SAMPLE_SIZE": ("n_sample", "Sampled units"),
    "POPULATION": ("population", "Persons"),
}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class Dimension:
    id: str
    name: str
    codes: pd.Series  # one per observation
    names: dict[str, str]  # by code


def code_of(text: str) -> str:
    """Spell any text with the characters of an SDMX code. Different texts stay different.

    >>> code_of("n_poor"), code_of("São Tomé"), code_of("_T")
    ('n_poor', 'S$C3$A3o$20Tom$C3$A9', '$5FT')
    """
    return re.sub(
        r"\A[-_]|[^A-Za-z0-9_-]",
        lambda match: "".join(f"${byte:02X}" for byte in match[0].encode()),
        text,
    )


def write_sdmx(release: pd.DataFrame, settings: Settings, folder: Path) -> None:
    """`release` has the columns of `results.release`, and the reason for a blank in `_withheld`."""
    dimensions = _dimensions(release, settings)
    agency, period = settings.sdmx.agency, settings.sdmx.period
    structure = _identifier("SAE", settings.name)
    versions: dict[str, str] = {}

    def version(artefact: str, content: str) -> str:
        versions[artefact] = settings.sdmx.version or _version_of(content)
        return versions[artefact]

    source = Path(__file__).with_name("structure.xml.jinja").read_text(encoding="utf-8")
    document = jinja2.Template(
        source, autoescape=True, trim_blocks=True, lstrip_blocks=True
    ).render(
        title=settings.name,
        prepared=datetime.now(UTC).isoformat(timespec="seconds"),
        agency=agency,
        structure=structure,
        version=version,
        versions=versions,
        has_period=period is not None,
        dimensions=dimensions,
        statuses=[
            {"id": "OBS_STATUS", "name": "Observation status", "names": _STATUS_NAMES},
            {
                "id": "CONF_STATUS",
                "name": "Confidentiality status",
                "names": _CONFIDENTIALITY_NAMES,
            },
        ],
        attributes={name: about for name, (_, about) in _ATTRIBUTES.items()},
    )
    (folder / STRUCTURE_FILE).write_text(_NOT_XML.sub("\ufffd", document), encoding="utf-8")
    observations = pd.DataFrame(
        {
            "STRUCTURE": "datastructure",
            "STRUCTURE_ID": f"{agency}:{structure}({versions[structure]})",
            # Replace, so that a value suppressed now does not survive from an earlier load.
            "ACTION": "R",
            **{dimension.id: dimension.codes for dimension in dimensions},
            **({"TIME_PERIOD": period} if period else {}),
            "OBS_VALUE": release["estimate"],
            "OBS_STATUS": release["quality"].map(_STATUS),
            **{name: release[column] for name, (column, _) in _ATTRIBUTES.items()},
            "CONF_STATUS": release["_withheld"].map(_CONFIDENTIALITY).fillna("F"),
        }
    )
    observations.to_csv(folder / DATA_FILE, index=False, lineterminator="\r\n")


def _version_of(content: str) -> str:
    """A registry refuses other content under a version that it holds.

    A count would start again in a new output folder; a digest is the same on every machine.
    """
    return f"1.{int(_digest(content), 16) % 999_999_999 + 1}"


def _dimensions(release: pd.DataFrame, settings: Settings) -> list[Dimension]:
    total = (_TOTAL, "Total")
    dimensions = [
        _dimension(release, "MODEL", "Model", ["model"], total),
        _dimension(release, "LEVEL", "Geographic level", ["level"], total),
        _dimension(release, "REF_AREA", "Reference area", settings.geography.levels, total),
    ]
    for column in settings.indicators.by:
        name = _identifier("BY", column)
        while any(name == dimension.id for dimension in dimensions):
            name += "_"
        dimensions.append(_dimension(release, name, column, [column], total))
    no_line = (_NOT_APPLICABLE, "Not applicable")
    return [
        *dimensions,
        _dimension(release, "INDICATOR", "Indicator", ["indicator"], total),
        _dimension(release, "POVERTY_LINE", "Poverty line", ["line"], no_line),
    ]


def _dimension(
    release: pd.DataFrame, key: str, name: str, columns: Sequence[str], if_null: tuple[str, str]
) -> Dimension:
    """Code the combinations of some columns; a place's code starts with its parents'."""
    groups = release.groupby(list(columns), sort=False, dropna=False).ngroup()
    distinct = release.loc[~groups.duplicated(), list(columns)].itertuples(index=False)
    paths = [[part for part in row if isinstance(part, str)] for row in distinct]
    coded = [
        ("@".join(map(code_of, path)), " / ".join(path)) if path else if_null for path in paths
    ]
    codes = dict(zip(groups.unique(), (code for code, _ in coded), strict=True))
    return Dimension(key, name, groups.map(codes), dict(coded))


def _identifier(prefix: str, name: str) -> str:
    """An id takes only ASCII. Where that loses more than accented letters, a digest is added.

    >>> _identifier("SAE", "méxico-2015"), _identifier("SAE", "Ош 2020")
    ('SAE_M_XICO_2015', 'SAE_2020_D3F84D28BF')
    """
    spelt = re.sub(r"[^A-Z0-9]+", "_", f"{prefix}_{name}".upper())
    name = unicodedata.normalize("NFC", name)
    letters = (c for c in name if not c.isascii() and unicodedata.category(c)[0] not in "MPZ")
    is_latin = all(unicodedata.name(letter, "").startswith("LATIN") for letter in letters)
    has_lost_word = any(not re.search("[A-Za-z0-9]", word) for word in re.findall(r"[^\W_]+", name))
    if is_latin and not has_lost_word:
        return spelt
    return f"{spelt.rstrip('_')}_{_digest(name)[:10].upper()}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
