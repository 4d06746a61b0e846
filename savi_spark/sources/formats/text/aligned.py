"""Text whose columns are lined up with spaces, as verif and MET write it."""

from __future__ import annotations

import io
import re
from typing import IO, Any

# The name of this separator.
ALIGNED = "space"
_CELL = re.compile(r'(?:"[^"]*"|[^ \t\r\n])+')
_CHARACTERS_AT_ONCE = 2**20


def single_spaced(line: str) -> str:
    """One space between cells. A comment becomes an empty line."""
    return "\n" if line.lstrip().startswith("#") else " ".join(_CELL.findall(line)) + "\n"


class SingleSpaced(io.RawIOBase):
    """A file's lines through `single_spaced`, in UTF-8."""

    def __init__(self, lines: IO[str]) -> None:
        self._lines, self._ready = lines, io.BytesIO()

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
