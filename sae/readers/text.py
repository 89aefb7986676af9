"""What delimited and fixed-width files share: an encoding, and lines."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TextIO

from sae.readers.encodings import file_encoding
from sae.readers.limits import MAX_LINE_CHARACTERS
from sae.readers.part import Part

BLOCK_CHARACTERS = 1 << 23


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
