"""Parses CSPro dictionaries: the INI form, and the JSON form of version 8."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sae.readers.formats.dictionaries import Dictionary, Item


def parse_dictionary(text: str) -> Dictionary:
    """Return a dictionary's records, each with the ids of its own level and those above."""
    return _from_json(json.loads(text)) if text.lstrip().startswith("{") else _from_ini(text)


def _type_item(start: int, width: int) -> Item | None:
    return Item("record_type", start, width) if width else None


def _occurrences(item: Item, n: int, step: int) -> list[Item]:
    if n == 1:
        return [item]
    return [
        replace(item, name=f"{item.name}_{i + 1}", start=item.start + i * step) for i in range(n)
    ]


def _sections(text: str) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    for section in f"\n{text}".replace("\r", "\n").split("\n[")[1:]:
        title, *lines = section.split("\n")
        pairs = (line.partition("=") for line in lines)
        yield title.strip("] ").lower(), [(key.strip().lower(), v.strip()) for key, _, v in pairs]


def _from_ini(text: str) -> Dictionary:
    dictionary = Dictionary(None, {})
    ids: list[Item] = []
    items, unlabelled, parent = ids, None, (1, 0)
    for title, pairs in _sections(text):
        keys = dict(pairs)
        if title == "dictionary":
            position = (int(keys.get(key, 0)) for key in ("recordtypestart", "recordtypelen"))
            dictionary.type_item = _type_item(*position)
        elif title == "iditems":
            items = ids
        elif title == "record":
            items = list(ids)
            dictionary.records[keys["name"]] = (keys.get("recordtypevalue", "").strip("' "), items)
        elif title == "item":
            unlabelled = item = _ini_item(keys)
            repeats = (int(keys.get("occurrences", 1)), item.width)
            if keys.get("itemtype", "").lower() != "subitem":
                parent = repeats
            items += _occurrences(item, *(parent if parent[0] > 1 else repeats))
        elif title == "valueset" and unlabelled is not None:
            _add_ini_values(unlabelled, pairs)
            unlabelled = None  # Further sets are other groupings of the same codes.
    return dictionary


def _ini_item(keys: dict[str, str]) -> Item:
    return Item(
        keys["name"],
        int(keys["start"]),
        int(keys["len"]),
        int(keys.get("decimal", 0)),
        keys.get("label", "").partition("|")[0],
        is_right_aligned=keys.get("datatype", "numeric").lower() == "numeric",
    )


def _add_ini_values(item: Item, pairs: list[tuple[str, str]]) -> None:
    code = ""
    for key, value in pairs:
        if key == "value":
            code, _, label = (part.strip("' ") for part in value.partition(";"))
            if label and ":" not in code:
                item.value_labels[code] = label.partition("|")[0]
        elif key == "name" and value.lower().endswith(",special"):
            item.missing.append(code)


def _from_json(document: dict[str, Any]) -> Dictionary:
    position = document.get("recordType", {})
    type_item = _type_item(position.get("start", 0), position.get("length", 0))
    ids: list[Item] = []
    ids_end = 1
    level_ids = []
    # Without stated positions, every line has room for the ids of all levels before its items.
    for level in document["levels"]:
        items, ids_end = _json_items(level["ids"]["items"], ids_end, type_item)
        ids = ids + items
        level_ids.append(ids)
    records = {
        record["name"]: (
            record.get("recordType", "").strip(),
            ids + _json_items(record.get("items", []), ids_end, type_item)[0],
        )
        for level, ids in zip(document["levels"], level_ids, strict=True)
        for record in level["records"]
    }
    return Dictionary(type_item, records)


def _json_items(
    entries: list[dict[str, Any]], free: int, type_item: Item | None
) -> tuple[list[Item], int]:
    """Return the items, and the first position after them."""
    items: list[Item] = []
    parent_start, parent = free, (1, 0)
    for entry in entries:
        if "length" not in entry:
            continue  # A photograph or recording, which is kept outside the lines.
        repeats = (entry.get("occurrences", {}).get("maximum", 1), entry["length"])
        if entry.get("subitem"):
            start = entry.get("start", parent_start + entry.get("subitemOffset", 0))
        else:
            if type_item is not None and free == type_item.start:
                free += type_item.width
            parent_start = start = entry.get("start", free)
            parent, free = repeats, start + repeats[0] * repeats[1]
        items += _occurrences(_json_item(entry, start), *(parent if parent[0] > 1 else repeats))
    return items, free


def _json_item(entry: dict[str, Any], start: int) -> Item:
    def label(labelled: dict[str, Any]) -> str:
        return str((labelled.get("labels") or [{}])[0].get("text", ""))

    item = Item(entry["name"], start, entry["length"], entry.get("decimals", 0), label(entry))
    item.is_right_aligned = entry.get("contentType", "numeric") == "numeric"
    for value in (entry.get("valueSets") or [{}])[0].get("values", []):
        for code in (str(p["value"]).strip() for p in value.get("pairs", []) if "value" in p):
            item.value_labels[code] = label(value)
            if "special" in value:
                item.missing.append(code)
    return item
