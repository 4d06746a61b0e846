"""A sheet's extent is measured from the workbook's own records.

The library that reads a sheet fills the whole rectangle around its cells, so a stray cell can take gigabytes.
"""

from __future__ import annotations

import posixpath
import re
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from string import ascii_uppercase, digits
from typing import IO
from xml.etree import ElementTree
from xml.parsers import expat

from savi_spark.support.errors import InputError

# A sheet may span this many cells however empty it is, and more if enough of them are filled.
MOST_CELLS_IF_SPARSE = 2_000_000
MOST_CELLS_PER_FILLED = 50
MOST_CELLS = 200_000_000
MEASURING_ERRORS = (expat.ExpatError, ElementTree.ParseError, struct.error)

_BYTES_AT_ONCE = 2**20
_XLSX_PLACE = re.compile(rb'<c r="([A-Z]+)([0-9]+)"')
_ODS_CONTENT = "content.xml"
# These are the types of the records of an xlsb file that begin a row, hold a value, and name a sheet.
_ROW_RECORD, _VALUE_RECORDS, _SHEET_RECORD = 0, range(2, 12), 156


def cell_name(row: int, column: int) -> str:
    """Name a cell as a spreadsheet does. Rows and columns count from 1.

    >>> cell_name(7, 28)
    'AB7'
    """
    letters = ""
    while column > 0:
        column, last = divmod(column - 1, 26)
        letters = ascii_uppercase[last] + letters
    return f"{letters}{row}"


@lru_cache(maxsize=2**14)
def _column_number(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ascii_uppercase.index(letter) + 1
    return number


@dataclass
class Extent:
    """An extent is the rectangle around the filled cells of a sheet."""

    filled: int = 0
    # These map the first and last rows and columns of blocks of filled cells to where one of them is.
    _column_in_row: dict[int, int] = field(default_factory=dict)
    _row_in_column: dict[int, int] = field(default_factory=dict)

    def add(self, row: int, column: int) -> None:
        self.filled += 1
        self._column_in_row[row] = column
        self._row_in_column[column] = row

    def add_block(self, row: int, column: int, height: int, width: int) -> None:
        self.add(row, column)
        self.add(row + height - 1, column + width - 1)
        self.filled += height * width - 2

    @property
    def cells(self) -> int:
        return _span(self._column_in_row) * _span(self._row_in_column)

    @property
    def is_too_large(self) -> bool:
        allowed = max(MOST_CELLS_IF_SPARSE, MOST_CELLS_PER_FILLED * self.filled)
        return self.cells > min(allowed, MOST_CELLS)

    @property
    def farthest_cell(self) -> str:
        """Name the last cell downwards or to the right, whichever way the sheet is emptier."""
        rows, columns = self._column_in_row, self._row_in_column
        if len(rows) / _span(rows) <= len(columns) / _span(columns):
            return cell_name(max(rows), rows[max(rows)])
        return cell_name(columns[max(columns)], max(columns))

    def problem(self, sheet: str, path: str) -> str:
        if self.cells > MOST_CELLS_PER_FILLED * self.filled:
            limit = f"{MOST_CELLS_IF_SPARSE:,} cells, or {MOST_CELLS_PER_FILLED} for each that is filled"
        else:
            limit = f"{MOST_CELLS:,} cells"
        return (
            f"Sheet {sheet!r} of {path} reaches the cell {self.farthest_cell}, and so spans {self.cells:,} "
            f"cells, of which {self.filled:,} are filled. The limit on a sheet's extent is {limit}. "
            "Delete any stray cell, or save the table as CSV."
        )


def _span(places: Mapping[int, int]) -> int:
    return max(places) - min(places) + 1 if places else 0


def measure_sheets(file: IO[bytes], path: str, chosen: str | None) -> dict[str, Extent]:
    """Measure the `chosen` sheet, or else all. An xls file is not measured, as its format keeps it small."""
    is_zipped = file.read(2) == b"PK"
    if not is_zipped:
        return {}
    with zipfile.ZipFile(file) as archive:
        parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        if _ODS_CONTENT in parts:
            return _measure_ods(archive.open(parts[_ODS_CONTENT]), path)
        extents = {}
        for sheet, part in _sheet_parts(archive, parts).items():
            if chosen in (None, sheet) and part in parts:
                extents[sheet] = _measure_part(archive, parts[part])
        return extents


def _measure_part(archive: zipfile.ZipFile, part: str) -> Extent:
    with archive.open(part) as stream:
        if part.lower().endswith(".bin"):
            return _measure_xlsb(stream)
        bound = _xlsx_bound(stream)
    if bound is not None and not bound.is_too_large:
        return bound
    with archive.open(part) as stream:
        return _measure_xlsx(stream)


def _sheet_parts(archive: zipfile.ZipFile, parts: Mapping[str, str]) -> dict[str, str]:
    """Map the name of each sheet of an xlsx or xlsb file to the part of the archive that holds it."""
    book = next((part for part in parts if re.fullmatch(r"(.*/)?workbook\.(xml|bin)", part)), "")
    folder, name = posixpath.split(book)
    links = posixpath.join(folder, "_rels", f"{name}.rels")
    if links not in parts:
        return {}
    targets = {
        link.get("Id"): posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/").lower()
        for link in ElementTree.fromstring(archive.read(parts[links]))
    }
    with archive.open(parts[book]) as stream:
        sheets = dict(_xlsb_sheets(stream) if book.endswith(".bin") else _xlsx_sheets(stream))
    # Some writers give a target from the top of the archive, without the slash that says so.
    return {
        sheet: targets.get(link, "").replace(f"{folder}/{folder}/", f"{folder}/")
        for sheet, link in sheets.items()
    }


def _xlsx_sheets(stream: IO[bytes]) -> Iterator[tuple[str, str]]:
    for sheet in ElementTree.parse(stream).iterfind(".//{*}sheet"):
        links = [value for name, value in sheet.items() if name.endswith("}id")]
        yield sheet.get("name", ""), links[0] if links else ""


def _xlsx_bound(stream: IO[bytes]) -> Extent | None:
    """Bound a sheet's extent quickly, or return None unless every cell is written as Excel writes it."""
    last_row = last_column = filled = 0
    unfinished = b""
    while block := stream.read(_BYTES_AT_ONCE):
        text, mark, rest = (unfinished + block).rpartition(b"<")
        unfinished = mark + rest
        places = _XLSX_PLACE.findall(text)
        if len(places) != text.count(b"<c ") + text.count(b"<c>") or len(unfinished) > _BYTES_AT_ONCE:
            return None
        if places:
            letters, rows = map(set, zip(*places, strict=True))
            last_column = max(last_column, *(_column_number(name.decode()) for name in letters))
            last_row = max(last_row, *map(int, rows))
        filled += text.count(b"<v>") + text.count(b"<is>")
    if not last_row:
        return None
    bound = Extent()
    bound.add_block(1, 1, last_row, last_column)
    bound.filled = filled
    return bound


def _for_each_tag(stream: IO[bytes], visit: Callable[[str, dict[str, str]], None]) -> None:
    """Call `visit` with each opening tag and its attributes, without holding the XML in memory."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = visit
    parser.ParseFile(stream)


def _measure_xlsx(stream: IO[bytes]) -> Extent:
    """Measure an xlsx sheet exactly. A row or a cell states its place, or else follows the one before."""
    extent = Extent()
    row = column = 0

    def visit(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column
        tag = tag.rpartition(":")[2]
        if tag in ("v", "is"):
            extent.add(row, column)
        elif tag == "c" and (place := attributes.get("r")):
            letters = place.rstrip(digits)
            row, column = int(place[len(letters) :]), _column_number(letters)
        elif tag == "c":
            column += 1
        elif tag == "row":
            row, column = int(attributes.get("r", row + 1)), 0

    _for_each_tag(stream, visit)
    return extent


def _xlsb_number(stream: IO[bytes]) -> int | None:
    """Read a number that has seven bits in each byte, or return None at the end of the stream."""
    number = 0
    for shift in range(0, 28, 7):
        byte = stream.read(1)
        if not byte:
            return None
        number |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            break
    return number


def _xlsb_records(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    while (kind := _xlsb_number(stream)) is not None:
        yield kind, stream.read(_xlsb_number(stream) or 0)


def _xlsb_text(data: bytes, start: int) -> tuple[str, int]:
    """Read a text that follows its length, and give the place where it ends too."""
    (length,) = struct.unpack_from("<i", data, start)
    end = start + 4 + 2 * max(length, 0)
    return data[start + 4 : end].decode("utf-16-le", "replace"), end


def _xlsb_sheets(stream: IO[bytes]) -> Iterator[tuple[str, str]]:
    for kind, data in _xlsb_records(stream):
        if kind == _SHEET_RECORD:
            link, end = _xlsb_text(data, 8)
            name, _ = _xlsb_text(data, end)
            yield name, link


def _measure_xlsb(stream: IO[bytes]) -> Extent:
    extent = Extent()
    row = 0
    for kind, data in _xlsb_records(stream):
        if kind == _ROW_RECORD:
            row = int.from_bytes(data[:4], "little") + 1
        elif kind in _VALUE_RECORDS:
            extent.add(row, int.from_bytes(data[:4], "little") + 1)
    return extent


def _measure_ods(stream: IO[bytes], path: str) -> dict[str, Extent]:
    """Measure every sheet and refuse any that is too large, since all are filled when the file is opened.

    A row or a cell follows the one before, and may stand for many that are alike.
    """
    extents: dict[str, Extent] = {}
    extent = Extent()
    row, height, column = 1, 0, 1

    def visit(tag: str, attributes: dict[str, str]) -> None:
        nonlocal extent, row, height, column
        if tag == "table:table":
            extent = extents.setdefault(attributes.get("table:name", ""), Extent())
            row, height = 1, 0
        elif tag == "table:table-row":
            row, column = row + height, 1
            height = int(attributes.get("table:number-rows-repeated", 1))
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            width = int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes or "office:value" in attributes:
                extent.add_block(row, column, height, width)
            column += width

    with stream:
        _for_each_tag(stream, visit)
    for name, extent in extents.items():
        if extent.is_too_large:
            raise InputError(extent.problem(name, path))
    return extents
