"""Every cell of a spreadsheet is read as text."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any, NamedTuple

import pyarrow as pa

from savi_spark.folding.arrow_values import spelled
from savi_spark.sources.formats.text.encodings import UNPACKING_ERRORS
from savi_spark.sources.formats.text.extra_rows import LAST_ROWS, ExtraRows, Row
from savi_spark.sources.formats.text.headers import (
    TITLE_ROWS,
    AreDistinct,
    Cells,
    find_columns,
    header_likeness,
    is_data_under,
    with_index_names,
)
from savi_spark.sources.formats.text.sheet_extents import MEASURING_ERRORS, cell_name, measure_sheets
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, counted
from savi_spark.support.lookalikes import caseless
from savi_spark.support.notices import Notice, note, warning

SHEET_TOO_LARGE = warning(
    "sheet_too_large",
    "A sheet of a workbook spans too many cells to be loaded, and the table was taken from another.",
    "Name the table's sheet with `--sheet`, or delete the stray cell.",
)
STRAY_CELLS = note("stray_cells", "Rows of a sheet that have nothing under a column's name are passed over.")

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


class _Sheet(NamedTuple):
    rows: list[list[str]]
    # These are the numbers, from 1, of the first row and column that are filled.
    top: int
    left: int

    def header_index(self, wanted: Sequence[str] | None) -> int:
        best = 0
        for index, row in enumerate(self.rows[:TITLE_ROWS]):
            is_likelier = header_likeness(row, wanted) > header_likeness(self.rows[best], wanted)
            if is_likelier and not is_data_under(row, self.rows[best], wanted):
                best = index
        return best

    def first_filled_cell(self, index: int) -> str:
        """Name the first cell that is filled in one of the rows."""
        column = next(at for at, cell in enumerate(self.rows[index]) if cell.strip())
        return cell_name(self.top + index, self.left + column)


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    return str(value)


def _load(
    opener: Callable[[], IO[bytes]], path: str, chosen: str | None
) -> tuple[dict[str, _Sheet], dict[str, str]]:
    """Load the `chosen` sheet or else all, and give the problem of each that is too large to load."""
    from python_calamine import CalamineError, CalamineWorkbook

    sheets = {}
    try:
        with opener() as file:
            extents = measure_sheets(file, path, chosen)
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
        if chosen is not None and chosen not in book.sheet_names:
            raise InputError(f"{path} has no sheet {chosen!r}. Choose from: {', '.join(book.sheet_names)}.")
        problems = {
            name: extent.problem(name, path) for name, extent in extents.items() if extent.is_too_large
        }
        for name in [chosen] if chosen else book.sheet_names:
            if name not in problems:
                sheet = book.get_sheet_by_name(name)
                rows = [list(map(_cell_text, row)) for row in sheet.to_python()]
                top, left = sheet.start or (0, 0)
                sheets[name] = _Sheet(rows or [[]], top + 1, left + 1)
    except InputError:
        raise
    except (CalamineError, *UNPACKING_ERRORS, *MEASURING_ERRORS) as error:
        raise InputError(f"Cannot read {path} as a workbook: {error}") from None
    return sheets, problems


def _choose(
    sheets: Mapping[str, _Sheet], problems: Mapping[str, str], path: str, wanted: Sequence[str] | None
) -> _Sheet:
    """Choose the sheet with the most of the wanted columns. It needs them all if another was not loaded."""
    hits = {
        name: header_likeness(sheet.rows[sheet.header_index(wanted)], wanted).names
        for name, sheet in sheets.items()
    }
    most = max(hits.values(), default=0)
    if problems and (not most or most < len(set(map(caseless, wanted or ())))):
        other_remedy = " If the table is on another sheet, name it with --sheet." if sheets else ""
        raise InputError(next(iter(problems.values())) + other_remedy)
    best = [name for name in hits if hits[name] == most]
    if not best:
        raise InputError(f"The source is empty: {path} has no sheets.")
    if len(best) > 1 and most:
        raise InputError(
            f"{path} has the columns on several sheets: {', '.join(best)}. Choose one with --sheet."
        )
    return sheets[best[0]]


def _check_ends(sheet: _Sheet, body: Sequence[int], extra_rows: ExtraRows, path: str) -> list[Notice]:
    """Check the first and last rows for units, totals and stray cells. `body` lists the table's rows."""

    def row(rows_above: int) -> Row:
        index = body[rows_above]
        return Row(rows_above, f"Row {sheet.top + index:,} of {path}", sheet.rows[index])

    if not body:
        return []
    extra_rows.refuse_units(row(0))
    last = [row(at) for at in range(len(body))[-LAST_ROWS:]]
    notices = extra_rows.check_totals(last)
    for late in last:
        filled = [cell for cell in late.cells if cell.strip()]
        if len(filled) == 1 and extra_rows.stops_the_run(late):
            raise InputError(
                f"The cell {sheet.first_filled_cell(body[late.rows_above])} of {path} stands alone in a "
                f"row that has no time: {spelled(filled[0])}\nDelete it, or fill in the row."
            )
    return notices


def read_workbook(
    opener: Callable[[], IO[bytes]],
    path: str,
    wanted: Sequence[str] | None,
    spec: Spec,
    are_distinct: AreDistinct | None = None,
) -> Cells:
    """Read the sheet that --sheet names, or else the one sheet that has the most of the wanted columns."""
    sheets, problems = _load(opener, path, spec.sheet)
    sheet = _choose(sheets, problems, path, wanted)
    notices = [SHEET_TOO_LARGE(f"a sheet was passed over. {problem}") for problem in problems.values()]
    rows = sheet.rows
    header_index = sheet.header_index(wanted)
    header = [cell.strip() for cell in rows[header_index]]
    positions = find_columns(header, wanted, path, are_distinct, sheet.left - 1)

    named = [at for at, name in enumerate(header) if name]
    body = []
    strays = []
    for index in range(header_index + 1, len(rows)):
        if any(rows[index][at].strip() for at in named):
            body.append(index)
        elif "".join(rows[index]).strip():
            strays.append(index)
    if strays:
        notices.append(
            STRAY_CELLS(
                f"{path} has {counted(len(strays), 'row')} with nothing under a column's name, such as "
                f"that of the cell {sheet.first_filled_cell(strays[0])}. Such rows are passed over."
            )
        )
    table = pa.table(
        {
            name: pa.array([rows[index][at] for index in body], pa.large_string())
            for name, at in positions.items()
        }
    )
    notices += _check_ends(sheet, body, ExtraRows(positions, spec, lambda: iter([table])), path)
    return Cells(with_index_names(header, sheet.left - 1), list(positions), iter([table]), notices=notices)
