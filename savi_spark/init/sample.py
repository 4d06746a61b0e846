"""A sample holds the first rows of a table, typed, and tells what its columns are like.

A column is typed as a run would type it, with one difference. A run refuses a column with a bad cell, such as
#DIV/0!, and takes an unstated code, such as -9999, for data. Here such cells become null and are remembered,
so that they do not hide what the column is, and the job file can ask about them.

Most guesses rest on two kinds of question. `distinct` counts the combinations of some columns' values, over
the whole sample, which shows how the table is laid out. `numbers` gives a column at one fixed random subset
of the rows, on which columns are correlated with each other.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import narwhals as nw
import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.types import is_usable, portable
from savi_spark.folding.arrow_values import as_numbers, is_list
from savi_spark.init.correlations import tamed
from savi_spark.sources.column_names import words
from savi_spark.sources.formats.class_maps import Entries, is_class_map
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.listing import ARROW, JSON
from savi_spark.sources.formats.missing_codes import stored_codes
from savi_spark.sources.formats.tables import RawTable, Request, SourceTable, no_such_column
from savi_spark.sources.formats.text import dates
from savi_spark.sources.formats.text.spellings import AmbiguousSpellingError, Spelling
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError

# The sample holds at most so many rows, and one more that shows whether the table goes on.
_ROWS = 200_000
# Columns are related to each other on this many of the rows.
_RELATED_ROWS = 20_000
# Among more JSON fields than this, those that under this share of the records have are passed over.
_MANY_FIELDS, _RARE_FIELD = 200, 0.01
_MOST_MAP_KEYS = 1000
# Groups fill a table if they have rows for this share of its times.
_FILLED = 0.5
# Archives often write one of these numbers for a missing value.
_USUAL_CODES = ("-99999", "-9999", "-999.9", "-999", "-99.9", "-99", "999", "999.9", "9999", "99999")
# Text is taken for numbers, or for times, if at least this share of its filled cells can be read so.
_LEAST_READ = {ReadAs.OUTCOME: 0.6, ReadAs.TIME: 0.9}
# That is judged on so many cells, drawn at random.
_GLANCE = 300
# An outcome is taken for labels only if it has at most so many values.
MOST_CLASSES = 10
# Among a few values, text that is no number is a label if it fills over this share of the rows.
_RARE_LABEL = 0.05


class BadCells(NamedTuple):
    """Bad cells are at these `rows`, counted from 0. `texts` are their distinct spellings."""

    rows: list[int]
    texts: list[str]
    # This says whether the option `missing` can name them.
    are_codes: bool


class TypedColumn(NamedTuple):
    """A column's typed values, with null for each bad cell, and what was found while typing it."""

    values: pl.Series
    bad_cells: BadCells | None = None
    # A run cannot read the column until this option is stated. Meanwhile the values are one way to read it.
    unsettled: str | None = None
    # This mark stands between the ends of intervals of time. The values are then their starts.
    interval_mark: str | None = None


def _typed(column: pl.Series, spec: Spec, *, semicolons: bool) -> TypedColumn:
    """Convert text to numbers or times where it is such, and put null for bad cells."""
    if column.dtype == pl.String and (mark := _interval_mark(column)):
        starts = _from_text(column.str.split(mark).list.first(), spec, semicolons)
        if starts.values.dtype.is_temporal():
            return starts._replace(interval_mark=mark)
    found = _from_text(column, spec, semicolons) if column.dtype == pl.String else TypedColumn(column)
    return _without_bad_numbers(found, spec) if found.values.dtype.is_numeric() else found


def _interval_mark(column: pl.Series) -> str | None:
    """Give the mark between the two ends, if the column's first cell with a digit is an interval of time."""
    filled = column.filter(column.str.contains(r"\d"))
    return dates.interval_mark(filled[0]) if len(filled) else None


def _from_text(column: pl.Series, spec: Spec, semicolons: bool) -> TypedColumn:
    """Type text as a run would type an operand, a time or an outcome. If none fits, allow bad cells."""
    # A time of day, such as 14:30, stays text. It may complete a date in another column.
    if column.str.contains(r"^\s*\d{1,2}:\d\d(:\d\d)?\s*$").all() and column.count():
        return TypedColumn(column)
    local = PolarsEngine({})
    raw = RawTable(column.to_frame().lazy(), frozenset([column.name]), semicolons)
    # Text with a leading zero is an identifier, such as a postal code, and stays text unless it is a date.
    is_identifier = column.str.contains(r"^0\d+$").any()
    for role in (ReadAs.OPERAND, ReadAs.TIME, ReadAs.OUTCOME):
        try:
            frame = type_columns(local, raw, {"x": InputColumn(column.name, role)}, spec).frame
        except AmbiguousSpellingError as error:
            is_decimal = error.option == "decimal"
            assumed = replace(spec, decimal="point") if is_decimal else replace(spec, date_format="dmy")
            return _from_text(column, assumed, semicolons)._replace(unsettled=error.option)
        except InputError:
            continue
        values = pl.Series(column.name, local.collect(frame)["x"])
        if values.dtype != pl.String and (values.dtype.is_temporal() or not is_identifier):
            return TypedColumn(values)
    return TypedColumn(column) if is_identifier else _mostly_read(column, spec)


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
    """Describe the cells that are marked as bad, or give None if there are none."""
    values = column.filter(is_bad).unique(maintain_order=True)
    # Six digits spell a code in single precision as it was meant: -999.9, and not -999.9000244140625.
    texts = [value.strip() if isinstance(value, str) else f"{value:g}" for value in values]
    return BadCells(is_bad.arg_true().to_list(), texts, are_codes) if texts else None


def _without_bad_numbers(column: TypedColumn, spec: Spec) -> TypedColumn:
    """Put null for NaN, infinities, stated codes, and usual codes that lie far from all other values."""
    numbers = column.values.cast(pl.Float64).fill_nan(None)
    kind = column.values.clear().to_arrow().type
    is_missing = numbers.is_null() | numbers.is_in(stored_codes(spec.missing, kind))
    is_infinite = numbers.is_infinite() & ~is_missing
    is_usual_code = numbers.is_in(stored_codes(_USUAL_CODES, kind)) & ~is_missing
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


def _names(table: SourceTable) -> list[str]:
    """List the columns to look at. Among very many JSON fields, the rare ones are ids written as keys."""
    names = [name for name in dict.fromkeys(table.columns(Request(()))) if name]
    if len(names) <= _MANY_FIELDS or not isinstance(table, Files) or table.kind != JSON:
        return names
    records = table.json_records(table.files[-1].path, ())
    rare = {name for name in records.names if records.share_with(name) < _RARE_FIELD}
    return [name for name in names if name not in rare]


def _counts_rows(values: pl.Series) -> bool:
    steps = values.cast(pl.Float64).diff().drop_nulls()
    return len(steps) > 2 and (steps == 1).sum() > 0.9 * len(steps)


def _class_probabilities(maps: pa.ChunkedArray) -> dict[str, Floats]:
    """Give the probabilities of each class that a column of maps has, with the classes in order."""
    entries = Entries.of(maps)
    are_numbers = len(as_numbers(entries.keys)) == len(entries.keys)
    classes = sorted(entries.keys, key=float if are_numbers else str)[:_MOST_MAP_KEYS]
    probabilities, _ = entries.by_class(classes, len(maps))
    return dict(zip(classes, probabilities.T, strict=True))


class Sample:
    """The first rows of a table. `is_whole` tells whether they are all of it.

    `all_names` has every column of the table, and `names` those that a job could use. `lists` names the
    columns with several numbers in a row. Those of them that map classes to probabilities are in `maps` too,
    with an array for each class.
    """

    def __init__(self, engine: Engine, table: SourceTable, spec: Spec) -> None:
        self.spec = spec
        if isinstance(table, Files) and table.kind in (ARROW, JSON):
            # These are read on this machine anyway, and Spark could not be handed their nested fields.
            engine = PolarsEngine(engine.storage.options)
            table = Files(engine, table.location, spec)
        self.all_names = _names(table)
        if not self.all_names:
            raise InputError(f"The source is empty: {table.name} has no columns.")
        raw = table.read(Request(self.all_names, optional=self.all_names))
        usable = [
            field
            for field in engine.native_schema(raw.native)
            if is_usable(field.type) or is_class_map(field.type)
        ]
        if not usable:
            raise InputError(f"{table.name} has only nested columns. Give each value a column of its own.")
        selected = {f"c{index}": (field.name, portable(field.type)) for index, field in enumerate(usable)}
        frame = engine.select(raw.native, selected)
        rows = engine.collect(frame.head(_ROWS + 1))
        first = pl.DataFrame(rows)
        if first.is_empty():
            raise InputError(f"The source is empty: {table.name} has no rows.")
        self.height = len(first)
        self.is_whole = self.height <= _ROWS
        self.names = [field.name for field in usable]
        self.maps = {
            field.name: _class_probabilities(column)
            for field, column in zip(usable, rows.columns, strict=True)
            if is_class_map(field.type)
        }
        self.lists = [field.name for field in usable if is_list(field.type) or field.name in self.maps]
        # The series keep internal names, since Polars reads a name such as "^a$" as a pattern.
        # Keys are counted as they were read, since a key such as 12A among numbers is no bad cell.
        self._as_read = dict(zip(self.names, first, strict=True))
        for name, by_class in self.maps.items():
            last = list(by_class.values())[-1:] or [np.full(self.height, np.nan)]
            self._as_read[name] = pl.Series(self._as_read[name].name, last[0][:, None]).arr.to_list()
        self.columns = {
            name: _typed(
                column.list.mean() if name in self.lists else column, spec, semicolons=raw.semicolons
            )
            for name, column in self._as_read.items()
        }
        self._counts: dict[frozenset[str], int] = {}
        self._sorted = {
            name: np.sort(self.values(name).cast(pl.Float64).to_numpy())
            for name in self.names
            if self[name].dtype.is_numeric() or self[name].dtype == pl.Boolean
        }
        self._whole = {
            name for name, values in self._sorted.items() if len(values) and not (values % 1).any()
        }
        self._counters = {name for name in self._whole if _counts_rows(self.values(name))}
        # Every pair of columns may be related, so each column is gathered only once.
        self.numbers = cache(self._numbers)
        self.tamed_numbers = cache(self._tamed_numbers)
        self._texts_of = cache(self._texts)
        shuffled = np.random.default_rng(0).permutation(self.height)
        self._related = np.sort(shuffled[:_RELATED_ROWS])
        # These columns have one value or none in the sample, and others further on in the table.
        self.changing_later = [] if self.is_whole else self._changing_later(engine, frame)
        for name in filter(None, (spec.outcome, *spec.time, *self.stated_forecasts)):
            if name not in self.columns:
                raise no_such_column(name, self.columns)

    def _changing_later(self, engine: Engine, frame: Frame) -> list[str]:
        """List the columns that are constant in the sample, but not in the whole table."""
        steady = {
            f"c{at}": name
            for at, name in enumerate(self.names)
            if self.distinct([name]) == 1 and name not in self.lists
        }
        if not steady:
            return []
        counts = engine.collect(frame.select(nw.col(internal).n_unique() for internal in steady))
        return [name for internal, name in steady.items() if counts[internal][0].as_py() > 1]

    @property
    def stated_forecasts(self) -> list[str]:
        """List the columns that the user has named as forecasts."""
        return [column for model in self.spec.forecasts for column in model.columns]

    def __getitem__(self, name: str) -> pl.Series:
        """Give a typed column. It has null for each bad cell, and one number for each list or map."""
        return self.columns[name].values

    def named(self, pattern: str, among: Iterable[str] | None = None) -> list[str]:
        """List the columns whose name, as lower-case words, matches a pattern."""
        names = self.names if among is None else among
        return [name for name in names if re.fullmatch(pattern, " ".join(words(name)))]

    def values(self, name: str) -> pl.Series:
        """Give a typed column without its nulls."""
        return self[name].drop_nulls()

    def spellings(self, name: str) -> pl.Series:
        """Give a column as the source spells it."""
        return self._as_read[name].cast(pl.String)

    def labels(self, name: str) -> list[str]:
        """List the distinct values of a column in order, as text."""
        return [label for label in self.values(name).unique().sort().cast(pl.String) if label.strip()]

    def _numbers(self, name: str) -> Floats:
        """Give a column's numbers, or NaN, at the rows on which columns are related to each other."""
        return self[name].gather(self._related).cast(pl.Float64).to_numpy()

    def _tamed_numbers(self, name: str) -> Floats:
        """Give `numbers` with the most extreme values pulled in."""
        return tamed(self.numbers(name))

    def indicator(self, name: str, label: str) -> Floats:
        """Give 1 where a column has a label and 0 where it has another, at the same rows as `numbers`."""
        return (self._texts_of(name) == label).cast(pl.Float64).to_numpy()

    def agreement(self, first: str, second: str) -> Floats:
        """Give 1 where two columns have the same label and 0 where they differ, at those rows too."""
        return (self._texts_of(first) == self._texts_of(second)).cast(pl.Float64).to_numpy()

    def _texts(self, name: str) -> pl.Series:
        return self[name].gather(self._related).cast(pl.String).replace("", None)

    def probabilities(self, name: str, label: str) -> Floats:
        """Give a class's probabilities in a column of maps, at the same rows as `numbers`."""
        return self.maps[name][label][self._related]

    def is_number(self, name: str) -> bool:
        return len(self._sorted.get(name, ())) > 0

    def is_text(self, name: str) -> bool:
        return self[name].dtype == pl.String

    def is_whole_number(self, name: str) -> bool:
        return name in self._whole

    def is_discrete(self, name: str) -> bool:
        """Tell whether a column holds text or whole numbers, as a key does."""
        return self.is_text(name) or self.is_whole_number(name)

    def share_within(self, name: str, low: float, high: float) -> float:
        """Give the share of a column's numbers that lie within the limits, or 0 if it has none."""
        if not self.is_number(name):
            return 0.0
        values = self._sorted[name]
        return float(values.searchsorted(high, "right") - values.searchsorted(low)) / len(values)

    def is_within(self, name: str, low: float, high: float) -> bool:
        return self.share_within(name, low, high) == 1

    def is_flag(self, name: str) -> bool:
        """Tell whether a column holds nothing but yes and no."""
        return self.is_within(name, 0, 1) and self.is_whole_number(name)

    def holds_truth_words(self, name: str) -> bool:
        """Tell whether a flag is stored as true and false, or yes and no, and not as numbers."""
        return self.is_flag(name) and self.spellings(name).str.contains("(?i)^(t|y|f|no)").any()

    def is_counter(self, name: str) -> bool:
        """Tell whether a column goes up by 1 from nearly every row to the next, as a row number does."""
        return name in self._counters

    def keys(self, names: Sequence[str]) -> pl.Series:
        """Give each row a number that stands for its values in these columns."""
        if not names:
            return pl.zeros(self.height, pl.UInt64, eager=True)
        return pl.DataFrame([self._as_read[name] for name in dict.fromkeys(names)]).hash_rows()

    def splits(self, known: Sequence[str], name: str) -> bool:
        """Tell whether a column tells apart any rows that the `known` columns do not."""
        return self.distinct([*known, name]) > self.distinct(known)

    def fills(self, known: Sequence[str], keys: Sequence[str]) -> bool:
        """Tell whether most of the `keys`' groups have a row wherever the `known` columns have one."""
        return self.distinct([*known, *keys]) >= _FILLED * self.distinct(known) * self.distinct(keys)

    def distinct(self, names: Sequence[str]) -> int:
        """Count the distinct combinations of these columns' values. No columns at all have one."""
        key = frozenset(names)
        if key not in self._counts:
            self._counts[key] = self.keys(names).n_unique()
        return self._counts[key]
