"""The header is found among any title rows, and the wanted columns are found in it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import pyarrow as pa

from savi_spark.support.errors import InputError
from savi_spark.support.lookalikes import caseless, plain
from savi_spark.support.notices import Notice

TITLE_ROWS = 100
# pandas calls a column without a name by this and its position.
UNNAMED = "Unnamed: "
_NUMBER_OR_DATE = re.compile(r"\s*[-+.]?\d")
# This tells whether a wanted name, and a header's other spelling of it, are known to be different columns.
AreDistinct: TypeAlias = Callable[[str, str], bool]


class Cells(NamedTuple):
    """A file's cells come in `batches`, which have the `found` columns under the names asked for."""

    header: list[str]
    found: list[str]
    batches: Iterator[pa.Table]
    separator: str = ""
    notices: Sequence[Notice] = ()  # They are complete once the batches have been read.


def with_index_names(header: Sequence[str], first_position: int = 0) -> list[str]:
    """Name a header's empty cells as pandas does, which saves its index so. Those at the end stay empty.

    `first_position` is the number of a sheet's columns that lie before the header.
    """
    names = [cell.strip() for cell in header]
    last = max((position for position, name in enumerate(names) if name), default=0)
    for position in [at for at in range(last) if not names[at]]:
        plain_name = f"{UNNAMED}{first_position + position}"
        numbered = (f"{plain_name}.{copy}" for copy in itertools.count(1))
        names[position] = next(name for name in itertools.chain([plain_name], numbered) if name not in names)
    return names


def find_columns(
    header: Sequence[str],
    wanted: Sequence[str] | None,
    path: str,
    are_distinct: AreDistinct | None = None,
    first_position: int = 0,
) -> dict[str, int]:
    """Find the position of each wanted column that the header has, or of all named ones if `wanted` is None.

    Stray spaces and letter case are forgiven where only one column could be meant. A column is never
    taken for another spelling if the two `are_distinct`. By default they are if both are wanted.
    """
    cells = with_index_names(header, first_position)
    if wanted is None:
        wanted = [cell.strip() for cell in header if cell.strip()]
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


def is_mostly_words(row: Sequence[str]) -> bool:
    """Tell whether a row has several filled cells, of which most are neither numbers nor dates."""
    filled = [cell for cell in row if cell.strip()]
    return len(filled) > 1 and 2 * sum(bool(_NUMBER_OR_DATE.match(cell)) for cell in filled) < len(filled)


def is_data_under(row: Sequence[str], header: Sequence[str], wanted: Sequence[str] | None) -> bool:
    """Tell whether a row holds data, and is wider than the header only by an index that has no name."""
    blanks = len(list(itertools.takewhile(lambda cell: not cell.strip(), header)))
    of_row = header_likeness(row, wanted)
    of_header = header_likeness(header, wanted)
    is_wider_by_index = blanks < of_header.width < of_row.width <= of_header.width + blanks
    return is_wider_by_index and of_row.names <= of_header.names and any(map(_NUMBER_OR_DATE.match, row))
