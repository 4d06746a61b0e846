"""A stray quote makes one cell of whole rows, and no parser objects. A cell of prose must still pass."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.columns import spelled
from savi_spark.support.errors import InputError

_MOST_SEPARATORS_SOUGHT, _ROWS_GLANCED = 20, 200


def _shape(cell: bytes) -> bytes:
    """Give a cell's pattern, with one mark for each run of digits or letters."""
    return re.sub(rb"[0-9]+", b"9", re.sub(rb"[A-Za-z\x80-\xff]+", b"a", cell))


class QuoteCheck:
    """A check serves one file. `parses_strictly` reads all of it, so it is called once at most."""

    def __init__(self, path: str, separator: str, parses_strictly: Callable[[], bool]) -> None:
        self._path, self._separator = path, separator
        self._parses_strictly = cache(parses_strictly)

    def refuse_swallowed_rows(self, batch: pa.RecordBatch) -> None:
        """Refuse a cell with a line as wide as a row, unless the quotes are sound and its lines no rows."""
        for position, column in enumerate(batch.columns):
            if not (cells := self._with_a_wide_line(column, batch.num_columns)):
                continue
            shapes = [set(map(_shape, values[:_ROWS_GLANCED].to_pylist())) for values in batch.columns]
            for cell in cells:
                if self._is_made_of_rows(cell, position, shapes) or not self._parses_strictly():
                    shown = spelled(cell.decode(errors="replace"))
                    raise InputError(
                        f"{self._path} has a quote that is never closed, before {shown}.\nClose or remove it."
                    )

    def _with_a_wide_line(self, column: pa.Array, width: int) -> list[bytes]:
        data = column.buffers()[2].to_pybytes() if column.buffers()[2] else b""
        if b"\n" not in data and b"\r" not in data:
            return []
        least = min(width - 1, _MOST_SEPARATORS_SOUGHT)
        wide_line = rf"[\r\n](?:[^\r\n]*\x{{{ord(self._separator):x}}}){{{least}}}"
        return list(column.filter(pc.match_substring_regex(column, wide_line)).to_pylist())

    def _is_made_of_rows(self, cell: bytes, position: int, shapes: Sequence[set[bytes]]) -> bool:
        """Tell whether most of a cell's later lines are like rows, as they are between two stray quotes."""

        def is_like_a_row(line: bytes, width: int) -> bool:
            cells = line.split(self._separator.encode())
            if len(cells) != width:
                return False
            fits = [_shape(part) in shapes[at] for at, part in enumerate(cells) if at != position]
            return 2 * sum(fits) >= len(fits)

        _, *inner, last = re.split(rb"[\r\n]", cell)
        are_rows = [is_like_a_row(line, len(shapes)) for line in inner if line.strip()]
        # The second quote stands in the cell's own column, so the last line ends there.
        are_rows.append(is_like_a_row(last, position + 1))
        return 2 * sum(are_rows) > len(are_rows)
