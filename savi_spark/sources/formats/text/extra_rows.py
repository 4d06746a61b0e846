"""A units row under the header, or a totals row at the end, is refused by that name.

A row is refused only where it could not have been scored, or where even its time is a sum. So a group that is
called Total is data, and a row that an option leaves out does no harm.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import spelled
from savi_spark.sources.formats.column_types import ReadAs
from savi_spark.sources.formats.text.spellings import COMMA, POINT, Spelling
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice, note, warning

TOTALS_ROW = warning(
    "totals_row",
    "A file's last row looks like the sum of the others, and is scored as data.",
    "If it is a totals row, remove it.",
)
FILTERED_TOTALS_ROW = note(
    "filtered_totals_row", "A file's last row is a totals row.", "See that `--filter` leaves it out."
)

# A totals row is looked for among this many last rows, since an average or a footnote may follow it.
LAST_ROWS = 5
_ROUNDING = 0.005
_LEAP = 1.5
# Among fewer rows, a time could be the sum of the others by chance.
_LEAST_ROWS_FOR_SUMS = 4

_TOTAL = re.compile(
    r"((grand|overall|sub|column)[ -]?)?(totals?|sums?|averages?|avg|means?|medians?|overall|all"
    r"|totale|totaal|totales|summe|gesamt|gesamtergebnis|insgesamt|mittelwert|moyenne|somme|suma|promedio)"
    r"( (général|general|of .{1,30}|\(.{1,30}\)))?[ .:]*",
    re.IGNORECASE,
)
_SIMPLE_UNIT = (
    r"([kcmµhdMG]?(m|g|s|l|pa|w|wh|j|bar)|°?[cfk]|°|%|mb|in|inch(es)?|ft|mph|kph|kts?|knots|h|hrs?|hours?|min"
    r"|sec|d|days?|deg(rees?)?[ _]?[cfkne]?|celsius|kelvin|percent|pct|fraction|prob(ability)?|units?|pp[mb]"
    r"|usd|eur|gbp|[$€£])(\^?-?[123²³])?"
)
_UNIT = re.compile(
    rf"\(.{{1,30}}\)|\[.{{1,30}}\]|utc|gmt|local time|iso ?8601|0/1|(?=.*yy)[ymdhst:/. -]{{4,30}}"
    rf"|{_SIMPLE_UNIT}([/ ]{_SIMPLE_UNIT}){{0,3}}",
    re.IGNORECASE,
)


class Row(NamedTuple):
    rows_above: int
    place: str  # This names the row at the start of a sentence.
    cells: Sequence[str]

    @property
    def shown(self) -> str:
        return spelled(",".join(self.cells).rstrip(","))


@dataclass(frozen=True)
class ExtraRows:
    """These are the checks of one file. `read_again` yields its wanted columns, where sums are needed."""

    positions: Mapping[str, int]
    spec: Spec
    read_again: Callable[[], Iterator[pa.Table]]

    def refuse_units(self, first: Row) -> None:
        cells = [first.cells[at] for at in self.positions.values()]
        has_units = any(map(names_a_unit, cells)) or self._has_only_words(first)
        if not has_units or not self.stops_the_run(first):
            return
        if all(self._number(first, name, POINT) is None for name in self._values):
            raise InputError(
                f"{first.place} is a units row: {first.shown}\nRemove it, or move the units into the header."
            )

    def check_totals(self, last: Sequence[Row]) -> list[Notice]:
        """Refuse a totals row among the last rows. One that may be data, or filtered, gets a notice."""
        for row in last:
            has_label_for_time = any(names_a_total(self._text(row, name)) for name in self._times)
            if not has_label_for_time and not self._has_blank_times(row):
                continue
            is_labelled = any(map(names_a_total, row.cells))
            if self.stops_the_run(row) and (is_labelled or self._holds_sums(row, self._values)):
                raise _totals_error(row)
        return self._check_sums(last[-2], last[-1]) if len(last) > 1 else []

    def stops_the_run(self, row: Row) -> bool:
        """Tell whether a row has no time that can be read, and no option could leave it out."""
        if self.spec.filter:
            return False
        for name in self._times:
            spelling = Spelling(name, ReadAs.TIME, self.spec)
            text = spelling.tidy(self._cell(row, name))
            if text.null_count:
                if self._needs_every_time:
                    return True
            elif all(spelling.read(text, way).null_count for way in spelling.ways()):
                return True
        return False

    def _check_sums(self, previous: Row, row: Row) -> list[Notice]:
        """Look for a last row that would be scored, though its numbers are the sums of all the others."""
        if row.rows_above < _LEAST_ROWS_FOR_SUMS or self._has_blank_times(row):
            return []
        times = self._times
        may_be_summed = bool(times) and self._time_leaps(previous, row)
        if may_be_summed and self._holds_sums(row, [times[0], *self._values], least=3):
            if not self.spec.filter:
                raise _totals_error(row)
            return [
                FILTERED_TOTALS_ROW(
                    f"{row.place} is a totals row: {row.shown}. See that the filter leaves it out."
                )
            ]
        has_empty_keys = bool(self._keys) and not any(self._text(row, name) for name in self._keys)
        is_suspect = has_empty_keys or (not times and any(map(names_a_total, row.cells)))
        if is_suspect and not self.spec.filter and self._holds_sums(row, self._values):
            return [
                TOTALS_ROW(
                    f"{row.place} looks like a totals row, since its numbers are the sums of those "
                    f"above: {row.shown}. If so, remove it."
                )
            ]
        return []

    @property
    def _times(self) -> list[str]:
        derived = {column.name for column in self.spec.derive}
        return [name for name in self.spec.time if name in self.positions and name not in derived]

    @property
    def _keys(self) -> list[str]:
        spec = self.spec
        keys = (*spec.groupers, *spec.ids, spec.model, spec.member)
        return [name for name in self.positions if name in keys]

    @property
    def _values(self) -> list[str]:
        places = {*self.spec.time, *self._keys}
        return [name for name in self.positions if name not in places]

    @property
    def _needs_every_time(self) -> bool:
        """Tell whether a row without a time is refused. Outcomes, regions and other models may lack one."""
        spec = self.spec
        if spec.regions or spec.layout or (spec.model and spec.forecasts):
            return False
        if spec.value:
            return spec.value in self.positions and spec.value != spec.outcome
        return any(column in self.positions for model in spec.inputs for column in model.columns)

    def _text(self, row: Row, name: str) -> str:
        return row.cells[self.positions[name]].strip()

    def _cell(self, row: Row, name: str) -> pa.ChunkedArray:
        return pa.chunked_array([[self._text(row, name)]], pa.large_string())

    def _has_blank_times(self, row: Row) -> bool:
        return any(not self._text(row, name) for name in self._times)

    def _has_only_words(self, row: Row) -> bool:
        """Tell whether a row has no time, and a word for every value, as with units that are not listed."""
        if not self._has_blank_times(row) or not self._values or self.spec.classes:
            return False
        spelling = Spelling("", ReadAs.OUTCOME, self.spec)
        cells = pa.chunked_array([[self._text(row, name) for name in self._values]], pa.large_string())
        text = spelling.tidy(cells)
        is_number = any(spelling.read(text, mark).null_count < len(text) for mark in (POINT, COMMA))
        return not text.null_count and not is_number

    def _numbers(self, column: pa.ChunkedArray, mark: str) -> pa.Array:
        spelling = Spelling("", ReadAs.NUMBER, self.spec)
        return spelling.read(spelling.tidy(column), mark)

    def _number(self, row: Row, name: str, mark: str) -> float | None:
        number: float | None = self._numbers(self._cell(row, name), mark)[0].as_py()
        return number

    def _time_leaps(self, previous: Row, row: Row) -> bool:
        """Tell whether a row's time is a number far above that before it, as a sum of times would be."""
        try:
            before, time = (float(self._text(either, self._times[0])) for either in (previous, row))
        except ValueError:
            return False
        return time > _LEAP * abs(before)

    def _holds_sums(self, row: Row, names: Sequence[str], least: int = 2) -> bool:
        """Tell whether a row's numbers in these columns are the sums of those above, with `least` not 0."""
        marks = Spelling("", ReadAs.NUMBER, self.spec).ways()
        return any(self._holds_sums_with(mark, row, names, least) for mark in marks)

    def _holds_sums_with(self, mark: str, row: Row, names: Sequence[str], least: int) -> bool:
        numbers = {name: self._number(row, name, mark) for name in names}
        totals = {name: number for name, number in numbers.items() if number is not None}
        if sum(map(bool, totals.values())) < least:
            return False
        sums = dict.fromkeys(totals, 0.0)
        remaining = row.rows_above
        for table in self.read_again():
            above = table[:remaining]
            remaining -= len(above)
            for name in sums:
                sums[name] += pc.sum(self._numbers(above[name], mark)).as_py() or 0.0
        return all(math.isclose(sums[name], totals[name], rel_tol=_ROUNDING) for name in totals)


def _totals_error(row: Row) -> InputError:
    return InputError(f"{row.place} is a totals row: {row.shown}\nRemove it, or leave it out with --filter.")


def names_a_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell.strip()))


def names_a_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell.strip()))


def row_hint(cell: str) -> str:
    """Give a sentence to add to a refusal of this cell or its row, if the cell shows what the row is."""
    if names_a_total(cell):
        return " If that is a totals row, remove it."
    if names_a_unit(cell):
        return " If that is a units row, remove it."
    return ""
