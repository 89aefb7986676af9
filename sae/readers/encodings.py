"""Settles a file's encoding: what `encoding` states, what the file declares, or else one guess."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, pairwise
from pathlib import Path

from sae.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257", "cp1258", "cp850", "mac-roman"]
_OTHER_SCRIPTS = ["cp1251", "cp866", "cp1253", "cp1255", "cp1256", "cp874"]
_OTHER_SCRIPTS += ["cp932", "gb18030", "cp949", "big5hkscs"]
_ASCII = bytes(range(128))
_BLOCK_BYTES = 1 << 20
_ENOUGH_WORDS = 1000
_WORD = re.compile(rb"[@-~\x80-\xff]+")
# What the languages of cp1252 do not write: a run of accents, and the letters that stand where
# other code pages have their commonest.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|^[¡-ÿ]{2,}$|[ðþýšžÐÞÝŠŽ]|ì[a-z]|õ[^e]|[a-z][À-Þ]|[ªº][a-z]")
_PUNCTUATION = "\u00a0\u00ad\u00b4\u2013\u2014\u2018\u2019“”«»…°·¿¡€"
# A short word in a code page can be valid UTF-8 by chance, but not this share of all words.
_SHARE_BY_CHANCE = 0.2


def known_encoding(name: str | None) -> str | None:
    """Return Python's name for an encoding as a file spells it, if Python has it.

    >>> [known_encoding(name) for name in ("ANSI 1251", "88592", "65001", "WINDOWS-874", "OEM")]
    ['cp1251', 'iso8859-2', 'utf-8', 'cp874', None]
    """
    name = (name or "").strip().lower()
    if part := re.fullmatch(r"(?:iso)?[ _-]?8859[ _-]?(\d+)", name):
        name = f"iso8859-{part[1]}"
    elif page := re.fullmatch(r"(?:ansi|oem|windows|cp|ibm)?[ _-]?(\d+)", name):
        name = f"cp{page[1]}"
    try:
        return codecs.lookup(name).name if "a".encode(name) and name != "oem" else None
    except (LookupError, ValueError):
        return None


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark declares."""
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)


def unmarked_utf16(head: bytes) -> str | None:
    """Return the kind of UTF-16 whose zero bytes a file begins with, if any."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def file_encoding(path: Path) -> tuple[str, bool]:
    """Return a text file's encoding, and whether that is a guess.

    The whole file is looked at, as its first accent may be on its last line.
    """
    with path.open("rb") as stream:
        head = stream.read(4096)
        if encoding := marked_encoding(head) or unmarked_utf16(head):
            return encoding, False
        stream.seek(0)
        seen, has_utf8, words = _ASCII, False, dict[bytes, None]()
        while block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
            if block.isascii():
                continue
            if not words and _is_utf8(block, may_be_cut=len(block) >= 2 * _BLOCK_BYTES):
                has_utf8 = True
            elif unseen := block.translate(None, seen):
                seen += bytes(set(unseen))
                words |= _words([block])
    # Good UTF-8 beside the fault means a mixed or damaged file, which reading then reports.
    if not words or has_utf8 or sum(map(_is_utf8, words)) > _SHARE_BY_CHANCE * len(words):
        return "utf-8", False
    return code_page(b" ".join(words)), True


def code_page(data: bytes) -> str:
    """Guess the code page of text that is not UTF-8.

    On a few names the detector confuses the Latin ones, so cp1252 is kept where it makes sense.

    >>> code_page("Querétaro, León".encode("cp1252")), code_page("Łódź, Śląsk".encode("cp1250"))
    ('cp1252', 'cp1250')
    """
    words = list(_words([data]))[:_ENOUGH_WORDS]
    western = [word.decode("cp1252", "replace") for word in words]
    n_strange = sum(bool(_NOT_WESTERN.search(word)) or _has_symbol(word) for word in western)
    ranked = []
    if n_strange > len(words) / 20:
        import chardet

        sample = b" ".join(words)
        # Latin text has an accent here and there, and other scripts have them in runs.
        runs = re.findall(rb"[\x80-\xff]+", sample)
        is_latin = sum(map(len, runs)) < min(0.4 * len(sample), 2 * len(runs))
        found = chardet.detect_all(
            sample,
            ignore_threshold=True,
            include_encodings=_LATIN if is_latin else _LATIN + _OTHER_SCRIPTS,
            compat_names=False,
        )
        ranked = list(filter(None, (known_encoding(guess["encoding"]) for guess in found)))
        if ranked and ranked[0] in _LATIN:
            ranked.sort(key=lambda name: name not in _LATIN or _is_garbled(words, name))
    return next(name for name in [*ranked, "cp1252", "iso8859-1"] if _decodes(data, name))


def _is_garbled(words: list[bytes], encoding: str) -> bool:
    return sum(_has_symbol(word.decode(encoding, "replace")) for word in words) > len(words) / 5


def _has_symbol(word: str) -> bool:
    """Return whether a symbol stands before a letter, as in a word that was wrongly decoded."""
    return any(
        not (sign.isascii() or sign in _PUNCTUATION or unicodedata.category(sign)[0] in "LM")
        and following.isalpha()
        for sign, following in pairwise(word)
    )


def guess_remark(file: str, encoding: str) -> str:
    return f"{file} is not UTF-8 and was read as {encoding}. If names look wrong, set `encoding`."


class Decoder:
    """Decodes the names, labels and values of one binary file, all in one code page.

    Valid UTF-8 is taken as such, as programs write it whatever they declare. `everything` yields
    the rest of the file's texts, and is called only if a guess is needed. A guess adds a warning
    to `notes`.

    >>> decoder = Decoder("regions.dbf")
    >>> decoder.decode([name.encode("cp1251") for name in ("Ош", "Нарын")]), decoder.encoding
    (['Ош', 'Нарын'], 'cp1251')
    """

    def __init__(
        self,
        file: str,
        stated: str | None = None,
        declared: str | None = None,
        everything: Callable[[], Iterable[bytes]] = tuple,
    ) -> None:
        self.file = file
        self.stated = stated
        self.declared = declared
        self.notes: list[str] = []
        #: None for as long as all text was ASCII.
        self.encoding: str | None = None
        self._everything = everything
        self._has_utf8 = False

    def decode(self, texts: Sequence[bytes]) -> list[str]:
        """Decode as many texts at once as are at hand: each is evidence about the others."""
        foreign = {text for text in texts if not text.isascii()}
        if not foreign:
            return [text.decode() for text in texts]
        may_be_utf8 = self.stated in (None, "utf-8") or self.declared == "utf-8"
        # A field of fixed size may end inside a character.
        utf8 = {text for text in foreign if may_be_utf8 and _is_utf8(text, may_be_cut=True)}
        if self.encoding in (None, "utf-8"):
            self._has_utf8 |= len(utf8) > _SHARE_BY_CHANCE * len(foreign)
            self.encoding = "utf-8" if utf8 == foreign else self._code_page(foreign - utf8)
        if not (self._has_utf8 or self.encoding == "cp1252"):
            utf8 = set()
        return [t.decode(errors="ignore") if t in utf8 else self._in_code_page(t) for t in texts]

    def _code_page(self, texts: set[bytes]) -> str:
        if self.stated:
            return self.stated
        is_cut = all(_decodes(text, "utf-8", may_be_cut=True) for text in texts)
        if self.declared == "utf-8" and self._has_utf8 and is_cut:
            return "utf-8"
        if self.declared not in (None, "utf-8") and all(
            _decodes(text, self.declared, may_be_cut=True) for text in texts
        ):
            return self.declared
        others = (text for text in self._everything() if not _is_utf8(text))
        guess = code_page(b" ".join(_words(chain(sorted(texts), others), _ENOUGH_WORDS)))
        self.notes.append(guess_remark(self.file, guess))
        return guess

    def _in_code_page(self, text: bytes) -> str:
        assert self.encoding is not None
        try:
            return codecs.getincrementaldecoder(self.encoding)().decode(text)
        except UnicodeError:
            problem = (
                f"{self.file}: holds text that is not {self.encoding}. Set `encoding` to the one "
                "that it was written in."
            )
        if self.stated:
            raise InputError(problem)
        if problem not in self.notes:
            self.notes.append(problem)
        return text.decode(self.encoding, errors="replace")


def _words(texts: Iterable[bytes], enough: int | None = None) -> dict[bytes, None]:
    """Return the distinct words that are not ASCII, in their order."""
    words: dict[bytes, None] = {}
    for text in texts:
        words |= dict.fromkeys(word for word in _WORD.findall(text) if not word.isascii())
        if enough and len(words) >= enough:
            break
    return words


def _decodes(data: bytes, encoding: str, *, may_be_cut: bool = False) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(data, final=not may_be_cut)
    except UnicodeError:
        return False
    return True


def _is_utf8(data: bytes, *, may_be_cut: bool = False) -> bool:
    """A cut character counts only after a whole one: `café` in cp1252 looks cut as well."""
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(data, final=not may_be_cut)
    except UnicodeError:
        return False
    return data.isascii() or not text.isascii()
