"""SQL as DuckDB's own tokenizer cuts it, without its comments."""

from itertools import pairwise
from typing import NamedTuple

import duckdb


class Token(NamedTuple):
    kind: str
    spelling: str

    @property
    def text(self) -> str:
        """In lower case, without quotes."""
        return self.spelling.strip("'\"").lower()


def tokens_of(sql: str) -> list[Token]:
    encoded = sql.encode()  # DuckDB counts bytes
    starts = [*duckdb.tokenize(sql), (len(encoded), None)]
    return [
        Token(kind.name, encoded[start:end].decode().strip())
        for (start, kind), (end, _) in pairwise(starts)
        if kind is not None and kind.name != "comment"
    ]
