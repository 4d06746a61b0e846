"""The header is found among any title rows, and the wanted columns are found in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from savi_spark.support.errors import InputError
from savi_spark.support.lookalikes import caseless

TITLE_ROWS = 100


class Cells(NamedTuple):
    """A file's cells come in `batches`, which have the `found` columns under the names asked for."""

    header: list[str]
    found: list[str]
    batches: Iterator[pa.Table]
    separator: str = ""
    notes: Sequence[str] = ()  # The notes are complete once the batches have been read.


def find_columns(header: Sequence[str], wanted: Sequence[str] | None, path: str) -> dict[str, int]:
    """Find the position of each wanted column that the header has, or of all if `wanted` is None.

    Stray spaces and letter case are forgiven where only one column could be meant.
    """
    positions = {}
    for name in [cell.strip() for cell in header if cell.strip()] if wanted is None else wanted:
        hits = [index for index, cell in enumerate(header) if cell.strip() == name.strip()]
        hits = hits or [index for index, cell in enumerate(header) if caseless(cell) == caseless(name)]
        if len(hits) > 1:
            raise InputError(f"{path} has {len(hits)} columns named {name!r}. Rename all but one.")
        if hits:
            positions[name] = hits[0]
    return positions


class Likeness(NamedTuple):
    """A row is more like the header if it has more of the wanted `names`, or else more filled cells."""

    names: int
    width: int


def header_likeness(row: Sequence[str], wanted: Sequence[str] | None) -> Likeness:
    hits = len(set(map(caseless, row)) & set(map(caseless, wanted))) if wanted else 0
    return Likeness(hits, sum(bool(cell.strip()) for cell in row))
