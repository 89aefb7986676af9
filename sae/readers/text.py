"""What files of text share: an encoding, lines, and a header that may come after titles."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TextIO

from sae.readers.limits import MAX_LINE_CHARACTERS
from sae.readers.part import Part

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949"]
_BLOCK_BYTES = 1 << 20
BLOCK_CHARACTERS = 1 << 23
SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[+-]?[\d.,]*\d")


def file_encoding(path: Path) -> tuple[str, bool]:
    """Return a text file's encoding, and whether that is a guess.

    The whole file is looked at, as its first accent may be on its last line.
    """
    with path.open("rb") as stream:
        head = stream.read(4096)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding, False
        if head.count(0) > len(head) / 5:
            return ("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"), False
        stream.seek(0)
        has_utf8 = False
        while block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
            if block.isascii():
                continue
            try:
                codecs.getincrementaldecoder("utf-8")().decode(block)
            except UnicodeDecodeError as error:
                # Good UTF-8 before the fault means a damaged file, which reading then reports.
                if has_utf8 or not block[: error.start].isascii():
                    break
                return code_page(block), True
            has_utf8 = True
    return "utf-8", False


def code_page(data: bytes) -> str:
    """Guess the Windows code page of text that is not UTF-8.

    Latin text has an accent here and there; other scripts have whole words outside ASCII.

    >>> code_page("Querétaro, León".encode("cp1252"))
    'cp1252'
    """
    words = re.findall(rb"[A-Za-z\x80-\xff]*[\x80-\xff][A-Za-z\x80-\xff]*", data[:_BLOCK_BYTES])
    sample = b" ".join(list(dict.fromkeys(words))[:500])
    if sum(byte > 127 for byte in sample) > len(sample) / 2 > 4:
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best():
            return codecs.lookup(best.encoding).name
    for encoding in ("cp1252", "cp1250"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "iso8859-1"


def decoded(data: bytes, encoding: str | None) -> str:
    """Return a label or a short text, whatever its encoding turns out to be."""
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return data.decode(code_page(data), errors="replace")


def decoded_file(path: Path) -> str:
    """Return all of a small text file, without its byte-order mark."""
    encoding, _ = file_encoding(path)
    return path.read_text(encoding=encoding, errors="replace").removeprefix("\ufeff")


class TextPart(Part):
    """A file of lines, in any encoding and with any line ends."""

    is_typed_by_hand = True

    @cached_property
    def encoding(self) -> str:
        encoding = self.options.encoding
        if encoding is None:
            encoding, is_guess = file_encoding(self.file.path)
            if is_guess:
                self.notes.append(
                    f"{self.file.name} is not UTF-8 and was read as {encoding}. "
                    "If names look wrong, set `encoding`."
                )
        self.detected["encoding"] = encoding
        return encoding

    @contextmanager
    def lines(self) -> Iterator[TextIO]:
        """Open the file as text, past its byte-order mark."""
        try:
            with self.file.path.open(encoding=self.encoding) as stream:
                if stream.read(1) != "\ufeff":
                    stream.seek(0)
                yield stream
        except UnicodeError:
            raise self.fault(
                f"line {self._first_undecodable_line():,} is not {self.encoding} text. "
                "Set `encoding`, such as 'cp1252', or save the whole file as UTF-8."
            ) from None

    def block(self, stream: TextIO, size: int = BLOCK_CHARACTERS) -> str:
        """Return the next whole lines, about `size` characters of them."""
        start, rest = stream.read(size), stream.readline(MAX_LINE_CHARACTERS)
        if len(rest) == MAX_LINE_CHARACTERS:
            raise self.fault(f"has a line past the limit of {MAX_LINE_CHARACTERS:,} characters.")
        # Old DOS programs end a file with Ctrl-Z.
        text = (start + rest).removesuffix("\x1a")
        if "\0" in text:
            raise self.fault(
                "holds zero bytes, so it is damaged or is not text. "
                "Copy it again, or set `format` or `encoding`."
            )
        return text

    def _first_undecodable_line(self) -> int:
        try:
            with self.file.path.open(encoding=self.encoding, errors="replace") as stream:
                return next((n for n, line in enumerate(stream, start=1) if "\ufffd" in line), 1)
        except UnicodeError:
            return 1


def header_index(rows: Sequence[Sequence[str]]) -> int:
    """Return the index of the first row that names most of the columns.

    >>> header_index([["Census 2020", "", ""], [], ["id", "state", "size"], ["1", "7", "4"]])
    2
    """
    cells = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    widths = sorted(len(row) for row in cells if row)
    # Not the widest row: that may be a ragged one, which is for the reader to report.
    width = widths[len(widths) * 3 // 4] if widths else 0
    filled = [index for index, row in enumerate(cells) if len(row) > width / 2]
    for index, following in pairwise(filled):
        is_title = len(cells[index]) < len(cells[following]) and not any(
            _NUMBER.fullmatch(cell) for cell in cells[following]
        )
        if not is_title:
            return index
    return filled[-1] if filled else 0


def is_data(row: Sequence[str]) -> bool:
    """Return whether a row holds numbers only, and so cannot be a header."""
    return all(_NUMBER.fullmatch(cell.strip()) for cell in row if cell.strip())
