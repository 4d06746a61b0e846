"""The rows below a delimited file's header are read as cells of bytes.

Arrow's parser is fast, but needs every row to be as wide as the header. At the first row that is not,
Python's parser takes over, and skips the rows that have been given already. Text whose columns are lined up
with spaces, as verif and MET write it, is made single-spaced first.

A stray quote makes one cell of whole rows, and neither parser objects. `QuoteCheck` refuses such a cell, and
lets a cell of prose with several lines pass.
"""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import spelled
from savi_spark.sources.formats.text.encodings import READING_ERRORS, decompressed, not_text
from savi_spark.sources.formats.text.extra_rows import row_hint
from savi_spark.support.errors import InputError, counted
from savi_spark.support.notices import Notice, note, warning

SHORT_ROWS = warning(
    "short_rows",
    "Some rows of a text file end before a column that is used, and their last cells are taken to be empty.",
    "Look at the row that is shown. If a cell is missing from its middle, mend the file.",
)
PADDED_ROWS = note(
    "padded_rows", "Some rows of a text file are short, but only by columns that are not used."
)

LONGEST_LINE = 4 * 2**20
_ROWS_AT_ONCE = 50_000
_BYTES_AT_ONCE = 2**20
_SHOWN = 80
_BLANK, _FILLED = " \t\r\n\f\x1a", r"[^\s\x1a]"

_MOST_SEPARATORS_SOUGHT, _ROWS_GLANCED = 20, 200

# The value of --separator that stands for aligned text.
ALIGNED = "space"
_CELL = re.compile(r'(?:"[^"]*"|[^ \t\r\n])+')


class _RaggedError(Exception):
    """A row is not as wide as the header, so Arrow cannot read the file."""


class _ShortRow(NamedTuple):
    number: int
    cells: list[str]


def too_long(path: str, start: str = "") -> InputError:
    which = f", which starts {spelled(start[:_SHOWN], 40)}" if start else ""
    return InputError(
        f"{path} has a line over the limit of {LONGEST_LINE // 2**20} MiB{which}. Check its quotes and line "
        "ends, or remove its longest values."
    )


def within_line_limit(blocks: Iterable[bytes], path: str) -> Iterator[bytes]:
    """Pass on the blocks of a file, and refuse it as soon as a line is too long."""
    length = 0  # The length of the line that has not ended yet.
    start = b""
    for block in blocks:
        at = 0
        while at < len(block):
            stop = min(at + LONGEST_LINE + 1 - length, len(block))
            line_feed = block.rfind(b"\n", at, stop)
            line_end = max(line_feed, block.rfind(b"\r", max(line_feed, at), stop))
            if line_end >= 0:
                at, length, start = line_end + 1, 0, b""
                continue
            start = start or block[at : at + _SHOWN]
            length += stop - at
            at = stop
            if length > LONGEST_LINE:
                raise too_long(path, start.decode(errors="replace"))
        yield block


def _cells_of_any_length(rows: Iterator[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Take a batch of rows from Python's parser, whose own limit on a cell is far below that on a line."""
    usual = csv.field_size_limit(LONGEST_LINE)
    try:
        return list(itertools.islice(rows, _ROWS_AT_ONCE))
    finally:
        csv.field_size_limit(usual)


@dataclass(frozen=True)
class Body:
    """A body is the part of one file below its header, which has `width` cells. It can be read again."""

    opener: Callable[[], IO[bytes]]
    path: str
    start: int  # The rows start at this byte, counted after any decompression.
    encoding: str
    separator: str
    width: int

    @property
    def _delimiter(self) -> str:
        return " " if self.separator == ALIGNED else self.separator

    def tables(self, last_used: int, notices: list[Notice]) -> Iterator[pa.Table]:
        """Yield the rows that are not blank, in batches. `last_used` is the last wanted column's position."""
        try:
            with ExitStack() as stack:
                name, start = self._on_disk(stack)
                quotes = QuoteCheck(self.path, self._delimiter, partial(self._parses_strictly, name, start))
                done = 0
                try:
                    for table in self._regular(name, start, quotes):
                        done += len(table)
                        yield table
                except _RaggedError:
                    for table in self._ragged(name, start, quotes, last_used, notices):
                        yield table[min(done, len(table)) :]
                        done = max(done - len(table), 0)
        except UnicodeError:
            raise not_text(self.path, self.encoding) from None
        except (pa.ArrowInvalid, csv.Error, *READING_ERRORS) as error:
            is_long = "straddl" in str(error) or "field limit" in str(error)
            raise (
                too_long(self.path) if is_long else InputError(f"Cannot read {self.path}: {error}")
            ) from None

    def _on_disk(self, stack: ExitStack) -> tuple[str, int]:
        """Give the path of a plain UTF-8 file with the rows, copied if need be, and where they start in it.

        Arrow reads ahead on threads of its own. One that calls into Python while it exits aborts the process,
        so Arrow gets neither a Python file nor a Python callback.
        """
        opened = stack.enter_context(self.opener())
        file = decompressed(opened, stack, self.path)
        file.read(self.start)
        blocks = within_line_limit(self._blocks(file), self.path)
        if (
            file is opened
            and self.encoding == "utf-8"
            and self.separator != ALIGNED
            and os.path.isfile(getattr(file, "name", ""))
        ):
            for _ in blocks:  # Arrow by itself lets through lines of up to twice the limit.
                pass
            return file.name, self.start
        name = os.path.join(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="savi-", ignore_cleanup_errors=True)),
            "rows",
        )
        with open(name, "wb") as copy:
            copy.writelines(single_spaced_blocks(blocks) if self.separator == ALIGNED else blocks)
        return name, 0

    def _blocks(self, file: IO[bytes]) -> Iterator[bytes]:
        """Read the rest of the file as blocks of UTF-8."""
        blocks = iter(partial(file.read, _BYTES_AT_ONCE), b"")
        if self.encoding == "utf-8":
            return blocks
        # In aligned text, bytes that are not text pass through, to be refused only in a column that is used.
        errors = "surrogateescape" if self.separator == ALIGNED else "strict"
        return (text.encode(errors=errors) for text in codecs.iterdecode(blocks, self.encoding, errors))

    def _tidied(self, quotes: QuoteCheck, batch: pa.RecordBatch) -> pa.Table:
        quotes.refuse_swallowed_rows(batch)
        filled = pc.match_substring_regex(batch[0], _FILLED)
        for column in batch.columns[1:]:
            if not pc.all(filled).as_py():
                filled = pc.or_(filled, pc.match_substring_regex(column, _FILLED))
        return pa.Table.from_batches([batch if pc.all(filled).as_py() else batch.filter(filled)])

    def _parses_strictly(self, name: str, start: int) -> bool:
        """Tell whether every quote that opens a cell is closed at that cell's end."""
        with open(name, "rb") as file, suppress(csv.Error):
            rows = enumerate(self._lines(file, start, strict=True))
            while _cells_of_any_length(rows):
                pass
            return True
        return False

    def _lines(self, file: IO[bytes], start: int, *, strict: bool = False) -> Iterator[list[str]]:
        file.seek(start)
        # Latin-1 keeps every byte as it is.
        return csv.reader(
            io.TextIOWrapper(file, "latin-1", newline=""), delimiter=self._delimiter, strict=strict
        )

    def _regular(self, name: str, start: int, quotes: QuoteCheck) -> Iterator[pa.Table]:
        from pyarrow import csv as arrow_csv

        names = [str(index) for index in range(self.width)]
        block_size = LONGEST_LINE + len(b"\r\n")
        reading = arrow_csv.ReadOptions(column_names=names, block_size=block_size, use_threads=False)
        parsing = arrow_csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True)
        converting = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.binary()))
        file = pa.OSFile(os.fsencode(name))
        file.seek(start)
        try:
            yield from map(
                partial(self._tidied, quotes), arrow_csv.open_csv(file, reading, parsing, converting)
            )
        except pa.ArrowInvalid as error:
            if "Expected" in str(error) and "columns" in str(error):
                raise _RaggedError from None
            raise

    def _ragged(
        self, name: str, start: int, quotes: QuoteCheck, last_used: int, notices: list[Notice]
    ) -> Iterator[pa.Table]:
        """Read rows that have more or fewer empty cells at their end than the header, which is slower."""
        short: list[_ShortRow] = []
        with open(name, "rb") as file:
            file.seek(-1, os.SEEK_END)
            ends_a_line = file.read() in b"\r\n\x1a"
            lines = self._lines(file, start)
            rows = ((number, row) for number, row in enumerate(lines, 1) if "".join(row).strip(_BLANK))
            last = 0
            while batch := _cells_of_any_length(rows):
                for last, row in batch:
                    # Between aligned columns, any of the cells may be the missing one.
                    if "".join(row[self.width :]).strip(_BLANK) or (
                        len(row) < self.width and self.separator == ALIGNED
                    ):
                        raise self._wrong_width(last, row)
                    if len(row) < self.width:
                        short.append(_ShortRow(last, row))
                columns = (
                    [row[at].encode("latin-1") if at < len(row) else b"" for _, row in batch]
                    for at in range(self.width)
                )
                arrays = [pa.array(cells, pa.binary()) for cells in columns]
                yield self._tidied(quotes, pa.record_batch(arrays, list(map(str, range(self.width)))))
        if short and short[-1].number == last and not ends_a_line and len(short[-1].cells) <= last_used + 1:
            raise self._wrong_width(*short[-1])  # The file may have been cut off.
        if short:
            lacking = [short_row for short_row in short if len(short_row.cells) <= last_used]
            number, row = (lacking or short)[0]
            code = SHORT_ROWS if lacking else PADDED_ROWS
            notices.append(
                code(
                    f"{self.path} has {counted(len(short), 'row')} shorter than the header, such as row "
                    f"{number:,} after it: {self._shown(row)}. The last cells are taken to be empty."
                )
            )

    def _shown(self, row: list[str]) -> str:
        return spelled(self._delimiter.join(row).encode("latin-1").decode(errors="replace"))

    def _wrong_width(self, number: int, row: list[str]) -> InputError:
        return InputError(
            f"Row {number:,} after the header of {self.path} has {len(row)} values, and the header "
            f"{self.width}: {self._shown(row)}\nMend or remove the row; a value that holds "
            f"{self._delimiter!r} needs quotes.{row_hint(row[0])}"
        )


def _shape(cell: bytes) -> bytes:
    """Give a cell's pattern, with one mark for each run of digits or letters."""
    return re.sub(rb"[0-9]+", b"9", re.sub(rb"[A-Za-z\x80-\xff]+", b"a", cell))


class QuoteCheck:
    """A check serves one file. `parses_strictly` reads all of it, so it is called once at most."""

    def __init__(self, path: str, separator: str, parses_strictly: Callable[[], bool]) -> None:
        self._path, self._separator = path, separator
        self._parses_strictly = cache(parses_strictly)

    def refuse_swallowed_rows(self, batch: pa.RecordBatch) -> None:
        """Refuse a cell with a line as wide as a row, if it looks like rows or the file's quotes are bad."""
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
