"""Text whose columns are lined up with spaces, as verif and MET write it, is made single-spaced."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

# The value of --separator that stands for aligned text.
ALIGNED = "space"
_CELL = re.compile(r'(?:"[^"]*"|[^ \t\r\n])+')


def single_spaced(line: str) -> str:
    """Leave one space between a line's cells. A comment becomes an empty line."""
    return "\n" if line.lstrip().startswith("#") else " ".join(_CELL.findall(line)) + "\n"


def single_spaced_blocks(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Pass each line of these blocks of UTF-8 through `single_spaced`."""
    unfinished = b""
    for block in blocks:
        *lines, unfinished = (unfinished + block).splitlines(keepends=True) or [b""]
        yield b"".join(map(_single_spaced_bytes, lines))
    yield _single_spaced_bytes(unfinished)


def _single_spaced_bytes(line: bytes) -> bytes:
    return single_spaced(line.decode(errors="surrogateescape")).encode(errors="surrogateescape")
