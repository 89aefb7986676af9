"""Finds the encoding of text."""

import codecs
import re
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949"]
_BLOCK_BYTES = 1 << 20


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
