"""What a dictionary says of a data file, and IPUMS's dictionaries, which follow DDI Codebook."""

from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from sae.readers.encodings import known_encoding
from sae.readers.missing import Code
from sae.readers.numbers import readings


@dataclass
class Item:
    """A column of a fixed-width line. The first character is at 1."""

    name: str
    start: int
    width: int
    decimals: int = 0
    label: str = ""
    value_labels: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    is_right_aligned: bool = False

    def missing_codes(self) -> list[Code]:
        """Return the special values, as numbers if the item is numeric."""
        codes: list[Code] = []
        for code in self.missing:
            number = readings(code.replace(",", ".")).get(".")
            if number is None or not (self.is_right_aligned or code.isdigit()):
                codes.append(code)
            elif self.decimals and code.isdigit() and len(code) + self.decimals > self.width:
                codes.append(number / 10**self.decimals)  # It fits the field only as it is written.
            else:
                codes.append(number)
        return codes


@dataclass
class Dictionary:
    """The records of a file by name: the value of the type item in their lines, and their items."""

    type_item: Item | None
    records: dict[str, tuple[str, list[Item]]]
    encoding: str | None = None


def parse_ddi(path: Path) -> Dictionary:
    """Return the records of an IPUMS extract: one if it is rectangular."""
    root = ElementTree.parse(path).getroot()
    variables = [(_item(v), v.get("rectype", "").split()) for v in root.iterfind(".//{*}var")]
    file_type = root.find(".//{*}fileType")
    encoding = None if file_type is None else known_encoding(file_type.get("charset"))
    groups = root.findall(".//{*}fileStrc[@type='hierarchical']//{*}recGrp")
    if not groups:
        items = [item for item, _ in variables]
        return Dictionary(None, {"data": ("", items)} if items else {}, encoding)
    type_name = groups[0].get("recidvar", "RECTYPE")
    type_item = next(item for item, _ in variables if item.name == type_name)
    records = {}
    for group in groups:
        value = group.attrib["rectype"]
        name = (group.findtext("{*}labl") or value).strip().removesuffix(" Record")
        records[name] = (value, [item for item, of in variables if value in of or not of])
    return Dictionary(type_item, records, encoding)


def _item(variable: ElementTree.Element) -> Item:
    location, kind = variable.find("{*}location"), variable.find("{*}varFormat")
    at = {} if location is None else location.attrib
    start = int(at.get("StartPos", 0))
    item = Item(
        variable.get("name") or variable.attrib["ID"],
        start,
        int(at["EndPos"]) - start + 1 if "EndPos" in at else int(at.get("width", 0)),
        int(variable.get("dcml", 0)),
        (variable.findtext("{*}labl") or "").strip(),
        is_right_aligned=kind is None or kind.get("type") != "character",
    )
    for category in variable.iterfind("{*}catgry"):
        code, label = (
            (category.findtext(f"{{*}}{tag}") or "").strip() for tag in ("catValu", "labl")
        )
        if code.isdigit() and item.decimals:
            code = f"{int(code) / 10**item.decimals:.15g}"
        if label:
            item.value_labels[code] = label
        if category.get("missing") == "Y":
            item.missing.append(code)
    return item
