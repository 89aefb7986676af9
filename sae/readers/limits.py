"""Bounds well above real use. Past one, a file is refused at once instead of filling the disk."""

from pathlib import Path

from sae.errors import InputError

MAX_COLUMNS = 20_000
MAX_FIELD_CHARACTERS = 100_000
MAX_LINE_CHARACTERS = 10_000_000
MAX_CATEGORIES = 500

# Sorted census text shrinks about 50-fold; only archives that pass both bounds are refused.
MAX_EXPANSION = 500
FREE_EXPANSION_BYTES = 100_000_000


def check_expansion(archive: Path, n_bytes: int) -> None:
    """Refuse an archive that unpacks to far more than any real data does."""
    if n_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * archive.stat().st_size):
        raise InputError(
            f"{archive}: unpacks to over {MAX_EXPANSION} times its size, which is past the limit. "
            "If it is real data, unpack it yourself and name the unpacked file."
        )
