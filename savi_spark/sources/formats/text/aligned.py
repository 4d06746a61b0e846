"""Text whose columns are lined up with spaces, as verif and MET write it, is made single-spaced."""

from __future__ import annotations

import io
import re
from typing import IO, Any

# The value of --separator that stands for aligned text.
ALIGNED = "space"
_CELL = re.compile(r'(?:"[^"]*"|[^ \t\r\n])+')
_CHARACTERS_AT_ONCE = 2**20


def single_spaced(line: str) -> str:
    """Leave one space between a line's cells. A comment becomes an empty line."""
    return "\n" if line.lstrip().startswith("#") else " ".join(_CELL.findall(line)) + "\n"


class SingleSpaced(io.RawIOBase):
    """A single-spaced stream gives a file's lines in UTF-8, each passed through `single_spaced`."""

    def __init__(self, lines: IO[str]) -> None:
        self._lines = lines
        self._ready = io.BytesIO()

    @classmethod
    def of(cls, file: IO[bytes], encoding: str) -> IO[bytes]:
        # Bytes that are not text pass through, to be refused only in a column that is used.
        return io.BufferedReader(cls(io.TextIOWrapper(file, encoding, errors="surrogateescape")))

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._ready.readinto(buffer):
            return count
        text = "".join(map(single_spaced, self._lines.readlines(_CHARACTERS_AT_ONCE)))
        self._ready = io.BytesIO(text.encode(errors="surrogateescape"))
        return self._ready.readinto(buffer)
