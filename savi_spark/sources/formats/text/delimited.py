"""Delimited files are read as people save them, with every cell as text.

The start of a file tells its encoding, its separator and its header, which is the row that has most of the
wanted names. The rest is then read in batches, and only the wanted columns are decoded.
"""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import spelled, whole
from savi_spark.sources.formats.text.body import ALIGNED, LONGEST_LINE, Body, single_spaced, too_long
from savi_spark.sources.formats.text.encodings import (
    WINDOWS_ENCODING,
    as_windows_text,
    encoding_of,
    not_text,
    read_bytes,
    windows_note,
)
from savi_spark.sources.formats.text.extra_rows import LAST_ROWS, ExtraRows, Row
from savi_spark.sources.formats.text.headers import (
    TITLE_ROWS,
    AreDistinct,
    Cells,
    Likeness,
    find_columns,
    header_likeness,
    is_data_under,
    is_mostly_words,
    with_index_names,
)
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice

_UNDECODED = re.compile("[\udc80-\udcff]")
_SEPARATORS = (",", ";", "\t", "|")


class _Header(NamedTuple):
    cells: list[str]
    separator: str
    end: int  # The number of characters up to the header's end.


def _find_header(text: str, separators: Iterable[str], wanted: Sequence[str] | None) -> _Header:
    """Find the row that is most like a header, trying each of the separators."""

    def rank(header: _Header) -> tuple[int, bool, int]:
        likeness = header_likeness(header.cells, wanted)
        # With no name to go by, a row of decimal commas could seem wider than the header above it.
        return likeness.names, not likeness.names and is_mostly_words(header.cells), likeness.width

    found = filter(None, (_header_with(text, separator, wanted) for separator in separators))
    return max(found, key=rank, default=_Header([], ",", 0))


def _header_with(text: str, separator: str, wanted: Sequence[str] | None) -> _Header | None:
    best = None
    best_likeness = Likeness(-1, -1)
    stream = io.StringIO(text, newline="")
    lines = map(single_spaced, stream) if separator == ALIGNED else stream
    with suppress(csv.Error):
        rows = csv.reader(lines, delimiter=" " if separator == ALIGNED else separator, skipinitialspace=True)
        for row in itertools.islice(rows, TITLE_ROWS):
            likeness = header_likeness(row, wanted)
            if likeness > best_likeness and not (best and is_data_under(row, best.cells, wanted)):
                best = _Header(row, separator, stream.tell())
                best_likeness = likeness
            if wanted and likeness.names == len(set(wanted)):
                break
    return best


def read_delimited(
    opener: Callable[[], IO[bytes]],
    path: str,
    wanted: Sequence[str] | None,
    spec: Spec,
    are_distinct: AreDistinct | None = None,
) -> Cells:
    stated = {"tab": "\t", "\\t": "\t"}.get(spec.separator or "", spec.separator)
    if stated and stated != ALIGNED and (len(stated) != 1 or not stated.isascii() or stated in '"\r\n'):
        raise InputError(f"--separator must be one character, 'tab' or 'space', not {stated!r}.")
    head = read_bytes(opener, path, LONGEST_LINE)
    encoding, bom_length = encoding_of(head, spec.encoding, path)
    errors = "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    try:
        # The head may end within a character, which the decoder then holds back.
        decoder = codecs.getincrementaldecoder(encoding)(errors)
        text = decoder.decode(head[bom_length:], final=len(head) < LONGEST_LINE)
    except UnicodeError:
        raise not_text(path, encoding) from None
    if len(head) == LONGEST_LINE and not re.search("[\r\n]", text):
        raise too_long(path, text)
    header, separator, end = _find_header(text, [stated] if stated else _SEPARATORS, wanted)
    if not stated:
        aligned = _find_header(text, [ALIGNED], wanted)
        by_separator = header_likeness(header, wanted)
        by_spaces = header_likeness(aligned.cells, wanted)
        # A title's words can match a name or two, so spaces must do better than that.
        has_more_names = by_spaces.names > max(by_separator.names, len(set(wanted or ())) // 2)
        if has_more_names or (not wanted and by_separator.width <= 1 < by_spaces.width):
            header, separator, end = aligned
    if len(head) == LONGEST_LINE and end == len(text):
        raise too_long(path, header[0] if header else "")
    try:
        start = bom_length + len(text[:end].encode(encoding, errors))
    except UnicodeError:
        raise not_text(path, encoding) from None
    notices: list[Notice] = []
    positions = find_columns(header, wanted, path, are_distinct)
    if _UNDECODED.search("".join(header)) and (not wanted or len(positions) < len(set(wanted))):
        if encoding != "utf-8":
            raise not_text(f"The header of {path}", encoding)
        header = [
            _decoded_cell(cell.encode(errors=errors), f"The header of {path}", spec.encoding)
            for cell in header
        ]
        notices.append(
            windows_note(path, f"the column {next(cell for cell in header if not cell.isascii())!r}")
        )
        positions = find_columns(header, wanted, path, are_distinct)

    def decoded(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray | pa.Array:
        try:
            return column.cast(pa.large_string())
        except pa.ArrowInvalid:
            encoded = pc.dictionary_encode(whole(column))
        values = encoded.dictionary.to_pylist()
        texts = [_decoded_cell(value, f"Column {name!r} of {path}", spec.encoding) for value in values]
        if not any(notice.code == WINDOWS_ENCODING.name for notice in notices):
            example = next(cell for cell, value in zip(texts, values, strict=True) if cell.encode() != value)
            notices.append(windows_note(path, f"{name}={spelled(example)}"))
        return pa.array(texts, pa.large_string()).take(encoded.indices)

    body = Body(opener, path, start, encoding, separator, len(header))
    last_used = max(positions.values(), default=0)

    def wanted_of(table: pa.Table) -> pa.Table:
        return pa.table({name: decoded(table[at], name) for name, at in positions.items()})

    def batches() -> Iterator[pa.Table]:
        if not text[end:].strip() and len(head) < LONGEST_LINE:
            return
        extra_rows = ExtraRows(positions, spec, lambda: map(wanted_of, body.tables(last_used, [])))
        count = 0
        last: list[Row] = []
        for table in filter(len, body.tables(last_used, notices)):
            if not count:
                extra_rows.refuse_units(_rows(table[:1], 0, path)[0])
            count += len(table)
            tail = table[-min(LAST_ROWS, len(table)) :]
            last = [*last, *_rows(tail, count - len(tail), path)][-LAST_ROWS:]
            yield wanted_of(table)
        notices.extend(extra_rows.check_totals(last))

    return Cells(with_index_names(header), list(positions), batches(), separator, notices)


def _rows(table: pa.Table, rows_above: int, path: str) -> list[Row]:
    """Turn a few rows of bytes into text."""
    columns = [[cell.decode(errors="replace") for cell in column.to_pylist()] for column in table.columns]
    return [
        Row(index, f"Row {index + 1:,} after the header of {path}", cells)
        for index, cells in enumerate(zip(*columns, strict=True), rows_above)
    ]


def _decoded_cell(data: bytes, where: str, stated: str | None) -> str:
    """Decode one cell by itself, since files that were joined or edited may mix encodings."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return as_windows_text(data, where, stated)
