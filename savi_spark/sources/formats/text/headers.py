"""The header is found among any title rows, and the wanted columns are found in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import pyarrow as pa

from savi_spark.support.errors import InputError
from savi_spark.support.lookalikes import caseless, plain

TITLE_ROWS = 100
# This tells whether a wanted name, and a header's other spelling of it, are known to be different columns.
AreDistinct: TypeAlias = Callable[[str, str], bool]


class Cells(NamedTuple):
    """A file's cells come in `batches`, which have the `found` columns under the names asked for."""

    header: list[str]
    found: list[str]
    batches: Iterator[pa.Table]
    separator: str = ""
    notes: Sequence[str] = ()  # The notes are complete once the batches have been read.


def find_columns(
    header: Sequence[str], wanted: Sequence[str] | None, path: str, are_distinct: AreDistinct | None = None
) -> dict[str, int]:
    """Find the position of each wanted column that the header has, or of all if `wanted` is None.

    Stray spaces and letter case are forgiven where only one column could be meant. A column is never lent
    to another name if the two `are_distinct`. By default they are if both are wanted.
    """
    cells = [cell.strip() for cell in header]
    if wanted is None:
        wanted = list(filter(None, cells))
    alike: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        alike.setdefault(caseless(cell), []).append(index)
    asked = set(map(plain, wanted))

    def may_lend(cell: str, name: str) -> bool:
        if plain(cell) == plain(name):
            return True
        return not are_distinct(name, cell) if are_distinct else plain(cell) not in asked

    positions = {}
    takers: dict[int, str] = {}
    for name in wanted:
        candidates = alike.get(caseless(name), [])
        hits = [index for index in candidates if cells[index] == name.strip()]
        if not hits and any(may_lend(cells[index], name) for index in candidates):
            hits = candidates
        if len(hits) > 1:
            raise InputError(f"{path} has {len(hits)} columns named {name!r}. Rename all but one.")
        if not hits:
            continue
        positions[name] = hits[0]
        taker = takers.setdefault(hits[0], name)
        if not may_lend(taker, name):
            raise InputError(
                f"The column {cells[hits[0]]!r} of {path} could be {taker!r} or {name!r}. Spell the "
                "column and the options alike."
            )
    return positions


class Likeness(NamedTuple):
    """A row is more like the header if it has more of the wanted `names`, or else more filled cells."""

    names: int
    width: int


def header_likeness(row: Sequence[str], wanted: Sequence[str] | None) -> Likeness:
    hits = len(set(map(caseless, row)) & set(map(caseless, wanted))) if wanted else 0
    return Likeness(hits, sum(bool(cell.strip()) for cell in row))
