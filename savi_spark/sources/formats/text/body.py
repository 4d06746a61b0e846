"""The rows below a delimited file's header are read as cells of bytes."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.columns import spelled
from savi_spark.sources.formats.text.aligned import ALIGNED, single_spaced_blocks
from savi_spark.sources.formats.text.decoding import NAME_THE_ENCODING, READING_ERRORS, decompressed
from savi_spark.sources.formats.text.quotes import QuoteCheck
from savi_spark.sources.formats.text.row_labels import row_hint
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


class _RaggedError(Exception):
    pass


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
            raise InputError(f"{self.path} is not {self.encoding} text. {NAME_THE_ENCODING}") from None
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
