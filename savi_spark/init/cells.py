"""A column is typed as a run would type it, but a few bad cells do not hide what it is."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import polars as pl

from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.folding.columns import as_numbers
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.text import dates
from savi_spark.sources.formats.text.spellings import Spelling
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

_USUAL_CODES = (-99999, -9999, -999.9, -999, -99.9, -99, 999, 999.9, 9999, 99999)
# Text is taken for numbers, or for times, if at least this share of its filled cells can be read so.
_LEAST_READ = {ReadAs.OUTCOME: 0.6, ReadAs.TIME: 0.9}
_GLANCE = 300
MOST_CLASSES = 10
_RARE_LABEL = 0.05


class BadCells(NamedTuple):
    """Bad cells are at these `rows`, counted from 0. `texts` are their distinct spellings."""

    rows: list[int]
    texts: list[str]
    # Whether the option `missing` can name them.
    are_codes: bool


class TypedColumn(NamedTuple):
    values: pl.Series
    bad_cells: BadCells | None = None
    # This option must be stated before a run can read the column. Meanwhile the values are one reading of it.
    unsettled: str | None = None
    # This mark stands between the ends of intervals of time. The values are then their starts.
    interval_mark: str | None = None


def typed(column: pl.Series, spec: Spec, *, semicolons: bool) -> TypedColumn:
    """Convert text to numbers or times where it is such, and put null for bad cells."""
    if column.dtype == pl.String and (mark := _interval_mark(column)):
        starts = _from_text(column.str.split(mark).list.first(), spec, semicolons)
        if starts.values.dtype.is_temporal():
            return starts._replace(interval_mark=mark)
    found = _from_text(column, spec, semicolons) if column.dtype == pl.String else TypedColumn(column)
    return _without_bad_numbers(found, spec) if found.values.dtype.is_numeric() else found


def _interval_mark(column: pl.Series) -> str | None:
    filled = column.filter(column.str.contains(r"\d"))
    return dates.interval_mark(filled[0]) if len(filled) else None


def _from_text(column: pl.Series, spec: Spec, semicolons: bool) -> TypedColumn:
    if column.str.contains(r"^\s*\d{1,2}:\d\d(:\d\d)?\s*$").all() and column.count():
        return TypedColumn(column)
    local = PolarsEngine({})
    raw = RawTable(column.to_frame().lazy(), frozenset([column.name]), semicolons)
    is_code = column.str.contains(r"^0\d+$").any()
    for role in (ReadAs.OPERAND, ReadAs.TIME, ReadAs.OUTCOME):
        try:
            frame = type_columns(local, raw, {"x": InputColumn(column.name, role)}, spec).frame
        except InputError as error:
            if "--decimal" in str(error) and "ambiguous" in str(error):
                found = _from_text(column, replace(spec, decimal="point"), semicolons)
                return found._replace(unsettled="decimal")
            if "--date-format" in str(error) and "ambiguous" in str(error):
                found = _from_text(column, replace(spec, date_format="dmy"), semicolons)
                return found._replace(unsettled="date_format")
            continue
        values = pl.Series(column.name, local.collect(frame)["x"])
        if values.dtype != pl.String and (values.dtype.is_temporal() or not is_code):
            return TypedColumn(values)
    return TypedColumn(column) if is_code else _mostly_read(column, spec)


def _mostly_read(column: pl.Series, spec: Spec) -> TypedColumn:
    """Read the text in the way that fits most of it, if that is enough."""
    for role, least in _LEAST_READ.items():
        spelling = Spelling(column.name, role, spec)
        text = spelling.tidy(column.to_frame().to_arrow().column(0))
        glance = pl.Series(text).drop_nulls().shuffle(seed=0).head(_GLANCE).to_arrow()
        misfits = {way: spelling.read(glance, way).null_count for way in spelling.ways()}
        way = min(misfits, key=misfits.__getitem__)
        if len(glance) and misfits[way] <= (1 - least) * len(glance):
            values = pl.Series(column.name, spelling.read(text, way))
            is_bad = pl.Series(text).is_not_null() & values.is_null()
            # Results such as 1, X and 2 are labels.
            are_labels = column.n_unique() <= MOST_CLASSES and is_bad.sum() > _RARE_LABEL * len(column)
            if not are_labels:
                return TypedColumn(values, bad_cells(column, is_bad, are_codes=True))
    return TypedColumn(column)


def bad_cells(column: pl.Series, is_bad: pl.Series, *, are_codes: bool) -> BadCells | None:
    values = column.filter(is_bad).unique(maintain_order=True)
    texts = [value.strip() if isinstance(value, str) else f"{value:g}" for value in values]
    return BadCells(is_bad.arg_true().to_list(), texts, are_codes) if texts else None


def _without_bad_numbers(column: TypedColumn, spec: Spec) -> TypedColumn:
    """Put null for NaN, infinities, stated codes, and usual codes that lie far from all other values."""
    numbers = column.values.cast(pl.Float64).fill_nan(None)
    is_missing = numbers.is_null() | numbers.is_in(list(map(float, as_numbers(spec.missing))))
    is_infinite = numbers.is_infinite() & ~is_missing
    is_usual_code = numbers.is_in(list(map(float, _USUAL_CODES))) & ~is_missing
    rest = numbers.filter(~(is_missing | is_infinite | is_usual_code)).to_numpy()
    is_code = is_usual_code & False
    if len(rest):
        width = rest.max() - rest.min()
        is_code = is_usual_code & ~numbers.is_between(rest.min() - width, rest.max() + width)
    found = (
        column.bad_cells
        or bad_cells(numbers, is_code, are_codes=True)
        or bad_cells(numbers, is_infinite, are_codes=False)
    )
    is_good = ~(is_missing | is_infinite | is_code)
    values = pl.select(pl.when(is_good).then(column.values)).to_series().alias(column.values.name)
    return column._replace(values=values, bad_cells=found)
