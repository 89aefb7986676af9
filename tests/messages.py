"""Brings the message catalogues up to the source: python -m tests.messages."""

from pathlib import Path

from babel.messages import Catalog
from babel.messages.extract import extract_from_dir
from babel.messages.pofile import read_po, write_po

import sae
from sae.report.language import COMMON_NAMES, LOCALES, NAME, TEMPLATE

_SOURCES = [
    ("charts/labels.py", "python"),
    ("report/*.py", "python"),
    ("report/templates/*.js", "javascript"),
    ("report/templates/*", "jinja2.ext:babel_extract"),
]
_OPTIONS = {"report/templates/*.js": {"parse_template_string": True}}


def extracted():
    """Return the messages that the source asks for, each with the files that do."""
    folder, keywords, found = Path(sae.__file__).parent, {"_": None, "N_": None}, {}
    for file, _, message, *_ in extract_from_dir(folder, _SOURCES, _OPTIONS, keywords):
        found.setdefault(message, set()).add(Path(file).name)
    return dict(sorted(found.items(), key=lambda item: min(item[1])))


def read(path):
    with path.open("rb") as file:
        return read_po(file, abort_invalid=True)


def main():
    source = Catalog()
    for message, files in extracted().items():
        source.add(message, "", [(file, None) for file in sorted(files)])
    for name in COMMON_NAMES:
        source.add(name, "", context=NAME)
    for path in (TEMPLATE, *LOCALES.glob("*.po")):
        catalogue = read(path)
        catalogue.update(source, no_fuzzy_matching=True, update_creation_date=False)
        for message in catalogue:  # Babel takes "95% interval" for a printf format
            message.flags.discard("python-format")
        with path.open("wb") as file:
            write_po(file, catalogue, width=100, ignore_obsolete=True)


if __name__ == "__main__":
    main()
