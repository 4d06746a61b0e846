"""Delimited files as people save them. Every cell is read as text."""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import IO, Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.columns import spelled
from savi_spark.sources.text.aligned import ALIGNED, SingleSpaced, single_spaced
from savi_spark.sources.text.headers import TITLE_ROWS, Cells, find_columns, header_likeness
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

LONGEST_LINE = 4 * 2**20
_SEPARATORS = (",", ";", "\t", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NAME_THE_ENCODING = "Name its encoding, such as --encoding cp1252 for a file from Windows in western Europe."


def _decompressed(file: IO[bytes], stack: ExitStack, path: str) -> IO[bytes]:
    magic = file.read(6)
    file.seek(0)
    if magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [
            name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
        ]
        if len(names) != 1:
            raise InputError(
                f"{path} holds {len(names)} files. Unpack it, or if it is a workbook name it .xlsx."
            )
        return stack.enter_context(archive.open(names[0]))
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return cast(IO[bytes], pa.CompressedInputStream(pa.PythonFile(file, "r"), "zstd"))
    openers: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
    return next((opener(file) for start, opener in openers.items() if magic.startswith(start)), file)


def _encoding(head: bytes, stated: str | None, path: str) -> tuple[str, int]:
    """The encoding, and the length of the byte-order mark."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, len(mark)
    if stated:
        try:
            "".encode(stated)
        except LookupError:
            raise InputError(f"There is no text encoding {stated!r}. {_NAME_THE_ENCODING}") from None
        return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le"}.get(name := codecs.lookup(stated).name, name), 0
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    if min(even, odd) == 0 and 4 * max(even, odd) > len(head[:200]):
        return "utf-16-be" if even else "utf-16-le", 0
    if b"\0" in head[:4096]:
        raise InputError(f"{path} is not a text file. Give CSV, TSV, xlsx, Parquet, Delta, NetCDF or Zarr.")
    return "utf-8", 0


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
            head = _decompressed(stack.enter_context(opener()), stack, path).read(LONGEST_LINE)
    except (OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    encoding, mark = _encoding(head, spec.encoding, path)
    errors = "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    text = head[mark:].decode(encoding, errors)
    if len(head) == LONGEST_LINE and not re.search("[\r\n]", text):
        raise _too_long(path)
    header, separator, end = _find_header(text, [stated] if stated else _SEPARATORS, wanted)
    if not stated and wanted:
        aligned = _find_header(text, [ALIGNED], wanted)
        # A title's words can match a name or two, so spaces must do better than that.
        if header_likeness(aligned[0], wanted)[0] > max(
            header_likeness(header, wanted)[0], len(set(wanted)) // 2
        ):
            header, separator, end = aligned
    positions = find_columns(header, wanted, path)
    if re.search("[\udc80-\udcff]", "".join(header)) and len(positions) < len(set(wanted or header)):
        raise InputError(f"The header of {path} is not {encoding} text. {_NAME_THE_ENCODING}")
    start = mark + len(text[:end].encode(encoding, errors))

    def batches() -> Iterator[pa.Table]:
        if not text[end:].strip() and len(head) < LONGEST_LINE:
            return
        with ExitStack() as stack:
            file = _decompressed(stack.enter_context(opener()), stack, path)
            file.read(start)
            if separator == ALIGNED:
                tables = _parse(SingleSpaced.of(file, encoding), path, "utf-8", " ", len(header))
            else:
                tables = _parse(file, path, encoding, separator, len(header))
            for table in tables:
                yield pa.table({name: _decoded(table[at], name, path) for name, at in positions.items()})

    return Cells([cell.strip() for cell in header], list(positions), batches(), separator)


def _too_long(path: str) -> InputError:
    return InputError(
        f"{path} has a line over the limit of {LONGEST_LINE // 2**20} MiB. Check its quotes and line ends."
    )


def _parse(file: IO[bytes], path: str, encoding: str, separator: str, width: int) -> Iterator[pa.Table]:
    from pyarrow import csv as arrow_csv

    ragged = []

    def on_ragged(row: Any) -> str:
        if not row.text.strip(f' \t"\x1a{separator}'):
            return "skip"
        ragged.append(row)
        return "error"

    names = [str(index) for index in range(width)]
    reading = arrow_csv.ReadOptions(
        column_names=names, encoding=encoding, block_size=LONGEST_LINE, use_threads=False
    )
    parsing = arrow_csv.ParseOptions(
        delimiter=separator, newlines_in_values=True, invalid_row_handler=on_ragged
    )
    converting = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.binary()))
    try:
        for batch in arrow_csv.open_csv(file, reading, parsing, converting):
            _refuse_swallowed_rows(batch, path, separator)
            filled = pc.match_substring_regex(batch[0], r"\S")
            for column in batch.columns[1:]:
                if not pc.all(filled).as_py():
                    filled = pc.or_(filled, pc.match_substring_regex(column, r"\S"))
            yield pa.Table.from_batches([batch if pc.all(filled).as_py() else batch.filter(filled)])
    except UnicodeError:
        raise InputError(f"{path} is not {encoding} text. {_NAME_THE_ENCODING}") from None
    except InputError:
        raise
    except (pa.ArrowInvalid, OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        if ragged:
            row = ragged[0]
            raise InputError(
                f"Row {row.number:,} after the header of {path} has {row.actual_columns} values, and the "
                f"header {width}: {spelled(row.text)}\nMend or remove the row; a value that holds "
                f"{separator!r} needs quotes."
            ) from None
        raise (
            _too_long(path) if "straddl" in str(error) else InputError(f"Cannot read {path}: {error}")
        ) from None


def _refuse_swallowed_rows(batch: pa.RecordBatch, path: str, separator: str) -> None:
    """An unclosed quote turns the rows after it into one cell, and no parser objects."""
    whole_row = rf"[\r\n](?:[^\r\n]*\x{{{ord(separator):x}}}){{{min(batch.num_columns - 1, 20)}}}"
    for column in batch.columns:
        data = column.buffers()[2].to_pybytes() if column.buffers()[2] else b""
        if (b"\n" in data or b"\r" in data) and len(
            cells := column.filter(pc.match_substring_regex(column, whole_row))
        ):
            shown = spelled(cells[0].as_py().decode(errors="replace"))
            raise InputError(f"{path} has a quote that is never closed, before {shown}.\nClose or remove it.")


def _decoded(column: pa.ChunkedArray, name: str, path: str) -> pa.ChunkedArray:
    try:
        return column.cast(pa.large_string())
    except pa.ArrowInvalid:
        texts = (value.decode(errors="replace") for value in column.to_pylist())
        shown = spelled(next(text for text in texts if "\ufffd" in text))
        raise InputError(
            f"Column {name!r} of {path} is not UTF-8 text, as in {shown}.\n{_NAME_THE_ENCODING}"
        ) from None
