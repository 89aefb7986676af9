"""Gives a file the records, labels and missing codes of its dictionary."""

from collections.abc import Sequence
from pathlib import Path

from sae.errors import InputError
from sae.readers.files import explained_failure
from sae.readers.formats.cspro import parse_dictionary
from sae.readers.formats.dictionaries import Dictionary, Item, parse_ddi
from sae.readers.part import File, Part
from sae.readers.text import decoded_file


def read_dictionary(path: Path) -> Dictionary:
    """Return a dictionary of CSPro or IPUMS."""
    with explained_failure(File(path, str(path))):
        text = decoded_file(path)
        dictionary = parse_ddi(path) if text.lstrip().startswith("<") else parse_dictionary(text)
    if not dictionary.records:
        raise InputError(f"{path}: is not a CSPro or DDI dictionary: it describes no record.")
    return dictionary


def dictionary_beside(path: Path) -> Path | None:
    """Return the dictionary that has a data file's name, or the only one in its folder."""
    found = [p for p in sorted(path.parent.iterdir()) if p.suffix.lower() in (".dcf", ".xml")]
    found = [p for p in found if p.suffix.lower() == ".dcf" or b"<codeBook" in _start(p)]
    stem = path.name.partition(".")[0].casefold()
    found = [p for p in found if p.stem.casefold() == stem] or found
    return found[0] if len(found) == 1 else None


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(1024)


def chosen_record(part: Part, dictionary: Dictionary) -> str:
    """Return the record that `record` names by its name or its type value, or the only one."""
    by_type = {value: name for name, (value, _) in dictionary.records.items()}
    wanted = part.options.record and by_type.get(part.options.record, part.options.record)
    return part.choose("record", wanted, list(dictionary.records))


def take_labels(part: Part, items: Sequence[Item | None]) -> None:
    for position, item in enumerate(items):
        if item is not None:
            part.variable_labels[position] = item.label
            part.value_labels[position] = item.value_labels
