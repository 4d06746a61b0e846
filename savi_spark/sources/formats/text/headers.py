"""Finding the header among title rows, and the wanted columns in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from savi_spark.support.errors import InputError
from savi_spark.support.lookalikes import caseless

TITLE_ROWS = 100


class Cells(NamedTuple):
    """`batches` has the columns of `found`, under the names that they were asked for by."""

    header: list[str]
    found: list[str]
    batches: Iterator[pa.Table]
    separator: str = ""
    notes: Sequence[str] = ()  # Complete once the batches have been read.


def find_columns(header: Sequence[str], wanted: Sequence[str] | None, path: str) -> dict[str, int]:
    """Stray spaces and letter case are forgiven where only one column could be meant."""
    positions = {}
    for name in [cell.strip() for cell in header if cell.strip()] if wanted is None else wanted:
        hits = [index for index, cell in enumerate(header) if cell.strip() == name.strip()]
        hits = hits or [index for index, cell in enumerate(header) if caseless(cell) == caseless(name)]
        if len(hits) > 1:
            raise InputError(f"{path} has {len(hits)} columns named {name!r}. Rename all but one.")
        if hits:
            positions[name] = hits[0]
    return positions


def header_likeness(row: Sequence[str], wanted: Sequence[str] | None) -> tuple[int, int]:
    """How much a row looks like the header: by the wanted names in it, or else by its width."""
    hits = len(set(map(caseless, row)) & set(map(caseless, wanted))) if wanted else 0
    return hits, sum(bool(cell.strip()) for cell in row)
