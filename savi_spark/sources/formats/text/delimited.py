"""Delimited files as people save them. Every cell is read as text."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.columns import spelled, whole
from savi_spark.sources.formats.text.aligned import ALIGNED, single_spaced
from savi_spark.sources.formats.text.body import LONGEST_LINE, Body, too_long
from savi_spark.sources.formats.text.decoding import (
    NAME_THE_ENCODING,
    READING_ERRORS,
    as_windows_text,
    decompressed,
    encoding_of,
    windows_note,
)
from savi_spark.sources.formats.text.headers import TITLE_ROWS, Cells, find_columns, header_likeness
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

_UNDECODED = re.compile("[\udc80-\udcff]")
_SEPARATORS = (",", ";", "\t", "|")


def _find_header(
    text: str, separators: Iterable[str], wanted: Sequence[str] | None
) -> tuple[list[str], str, int]:
    """The header's cells, the separator, and the number of characters up to the header's end."""
    best: tuple[tuple[int, int], list[str], str, int] = ((-1, -1), [], ",", 0)
    for separator in separators:
        stream = io.StringIO(text, newline="")
        try:
            lines = map(single_spaced, stream) if separator == ALIGNED else stream
            rows = csv.reader(
                lines, delimiter=" " if separator == ALIGNED else separator, skipinitialspace=True
            )
            for row in itertools.islice(rows, TITLE_ROWS):
                likeness = header_likeness(row, wanted)
                if likeness > best[0]:
                    best = likeness, row, separator, stream.tell()
                if wanted and likeness[0] == len(set(wanted)):
                    break
        except csv.Error:
            continue
    return best[1:]


def read_delimited(
    opener: Callable[[], IO[bytes]], path: str, wanted: Sequence[str] | None, spec: Spec
) -> Cells:
    stated = {"tab": "\t", "\\t": "\t"}.get(spec.separator or "", spec.separator)
    if stated and stated != ALIGNED and (len(stated) != 1 or not stated.isascii() or stated in '"\r\n'):
        raise InputError(f"--separator must be one character, 'tab' or 'space', not {stated!r}.")
    try:
        with ExitStack() as stack:
            head = decompressed(stack.enter_context(opener()), stack, path).read(LONGEST_LINE)
    except READING_ERRORS as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    encoding, mark = encoding_of(head, spec.encoding, path)
    errors = "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    text = head[mark:].decode(encoding, errors)
    if len(head) == LONGEST_LINE and not re.search("[\r\n]", text):
        raise too_long(path)
    header, separator, end = _find_header(text, [stated] if stated else _SEPARATORS, wanted)
    if not stated:
        aligned = _find_header(text, [ALIGNED], wanted)
        (names, width), (aligned_names, aligned_width) = (
            header_likeness(own, wanted) for own in (header, aligned[0])
        )
        # A title's words can match a name or two, so spaces must do better than that.
        if aligned_names > max(names, len(set(wanted or ())) // 2) or (
            not wanted and width <= 1 < aligned_width
        ):
            header, separator, end = aligned
    start, notes = mark + len(text[:end].encode(encoding, errors)), list[str]()
    positions = find_columns(header, wanted, path)
    if _UNDECODED.search("".join(header)) and (not wanted or len(positions) < len(set(wanted))):
        if encoding != "utf-8":
            raise InputError(f"The header of {path} is not {encoding} text. {NAME_THE_ENCODING}")
        header = [_cell(own.encode(errors=errors), f"The header of {path}", spec.encoding) for own in header]
        notes.append(windows_note(path, f"the column {next(own for own in header if not own.isascii())!r}"))
        positions = find_columns(header, wanted, path)

    def decoded(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray | pa.Array:
        try:
            return column.cast(pa.large_string())
        except pa.ArrowInvalid:
            encoded = pc.dictionary_encode(whole(column))
        values = encoded.dictionary.to_pylist()
        texts = [_cell(value, f"Column {name!r} of {path}", spec.encoding) for value in values]
        if not any("cp1252" in note for note in notes):
            example = next(own for own, value in zip(texts, values, strict=True) if own.encode() != value)
            notes.append(windows_note(path, f"{name}={spelled(example)}"))
        return pa.array(texts, pa.large_string()).take(encoded.indices)

    def batches() -> Iterator[pa.Table]:
        if not text[end:].strip() and len(head) < LONGEST_LINE:
            return
        body = Body(opener, path, start, encoding, separator, len(header))
        for table in body.tables(max(positions.values(), default=0), notes):
            yield pa.table({name: decoded(table[at], name) for name, at in positions.items()})

    return Cells([cell.strip() for cell in header], list(positions), batches(), separator, notes)


def _cell(data: bytes, where: str, stated: str | None) -> str:
    """Each cell is taken alone, since files that were joined or edited may mix encodings."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return as_windows_text(data, where, stated)
