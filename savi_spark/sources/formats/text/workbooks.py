"""Every cell of a spreadsheet is read as text."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import IO, Any

import pyarrow as pa

from savi_spark.sources.formats.text.headers import TITLE_ROWS, Cells, find_columns, header_likeness
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    return str(value)


def read_workbook(
    opener: Callable[[], IO[bytes]], path: str, wanted: Sequence[str] | None, spec: Spec
) -> Cells:
    """Read the sheet that --sheet names, or else the one sheet that has the most of the wanted columns."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with opener() as file:
            book = CalamineWorkbook.from_filelike(file)
        if spec.sheet is not None and spec.sheet not in book.sheet_names:
            raise InputError(
                f"{path} has no sheet {spec.sheet!r}. Choose from: {', '.join(book.sheet_names)}."
            )
        sheets = {
            name: [list(map(_cell_text, row)) for row in book.get_sheet_by_name(name).to_python()] or [[]]
            for name in ([spec.sheet] if spec.sheet else book.sheet_names)
        }
    except (CalamineError, OSError) as error:
        raise InputError(f"Cannot read {path} as a workbook: {error}") from None
    headers = {
        name: max(rows[:TITLE_ROWS], key=lambda row: header_likeness(row, wanted))
        for name, rows in sheets.items()
    }
    hits = {name: header_likeness(header, wanted).names for name, header in headers.items()}
    best = [name for name in hits if hits[name] == max(hits.values())]
    if len(best) > 1 and hits[best[0]]:
        raise InputError(
            f"{path} has the columns on several sheets: {', '.join(best)}. Choose one with --sheet."
        )
    rows, header = sheets[best[0]], headers[best[0]]
    body = [row for row in rows[rows.index(header) + 1 :] if "".join(row).strip()]
    positions = find_columns(header, wanted, path)
    table = pa.table(
        {name: pa.array([row[at] for row in body], pa.large_string()) for name, at in positions.items()}
    )
    return Cells([cell.strip() for cell in header], list(positions), iter([table]))
