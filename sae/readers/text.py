"""What files of text share: an encoding, lines, and a header that may come after titles."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TextIO

from sae.readers.encodings import file_encoding, guess_remark, marked_encoding
from sae.readers.limits import MAX_LINE_CHARACTERS
from sae.readers.part import Part

BLOCK_CHARACTERS = 1 << 23
_UNDECODABLE, _ZERO = "\ufffd", "\0"


def decoded_file(path: Path) -> str:
    """Return all of a small text file, without its byte-order mark."""
    encoding, _ = file_encoding(path)
    return path.read_text(encoding=encoding, errors="replace").removeprefix("\ufeff")


class TextPart(Part):
    """A file of lines, in any encoding and with any line ends."""

    is_typed_by_hand = True
    #: The encoding that the file's dictionary states.
    declared: str | None = None

    @cached_property
    def encoding(self) -> str:
        with self.file.path.open("rb") as stream:
            encoding = marked_encoding(stream.read(4)) or self.options.encoding or self.declared
        if encoding is None:
            encoding, is_guess = file_encoding(self.file.path)
            if is_guess:
                self.notes.append(guess_remark(self.file.name, encoding))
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
            problem = f"line {self._first_line_with(_UNDECODABLE):,} is not {self.encoding} text"
            if self.options.encoding is None and self.encoding == "utf-8":
                raise self.fault(
                    f"{problem}, though other lines are. Type its accents again, or join the "
                    "file's parts again after saving each as UTF-8."
                ) from None
            raise self.fault(
                f"{problem}. Set `encoding`, such as 'cp1252', or save the whole file as UTF-8."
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
                f"line {self._first_line_with(_ZERO):,} holds a zero byte, which text does not. "
                "If an export padded the values so, remove these bytes; otherwise copy the file "
                "again, or set `format` or `encoding`."
            )
        return text

    def _first_line_with(self, character: str) -> int:
        try:
            with self.file.path.open(encoding=self.encoding, errors="replace") as stream:
                return next((n for n, line in enumerate(stream, start=1) if character in line), 1)
        except UnicodeError:
            return 1
