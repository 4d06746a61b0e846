"""A sample holds the first rows of a table, typed, and tells what its columns are like."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import narwhals as nw
import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.types import is_usable, portable
from savi_spark.folding.columns import as_numbers, is_list
from savi_spark.init.cells import typed
from savi_spark.init.evidence import tamed
from savi_spark.sources.column_names import words
from savi_spark.sources.formats.class_maps import Entries, is_class_map
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.folders.listing import ARROW, JSON
from savi_spark.sources.formats.tables import Request, SourceTable, no_such_column
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError

_ROWS = 200_000
# Columns are related to each other on this many of the rows.
_RELATED_ROWS = 20_000
_MANY_FIELDS = 200
_RARE = 0.01
_MOST_CLASSES = 1000


def _names(table: SourceTable) -> list[str]:
    """List the columns to look at. Among very many JSON fields, the rare ones are ids written as keys."""
    names = [name for name in dict.fromkeys(table.columns(Request(()))) if name]
    if len(names) <= _MANY_FIELDS or not isinstance(table, Files) or table.kind != JSON:
        return names
    records = table.json_records(table.files[-1].path, ())
    rare = {name for name in records.names if records.share_with(name) < _RARE}
    return [name for name in names if name not in rare]


def _counts_rows(values: pl.Series) -> bool:
    steps = values.cast(pl.Float64).diff().drop_nulls()
    return len(steps) > 2 and (steps == 1).sum() > 0.9 * len(steps)


def _class_probabilities(maps: pa.ChunkedArray) -> dict[str, Floats]:
    """Give the probabilities of each class that a column of maps has, with the classes in order."""
    entries = Entries.of(maps)
    are_numbers = len(as_numbers(entries.keys)) == len(entries.keys)
    classes = sorted(entries.keys, key=float if are_numbers else str)[:_MOST_CLASSES]
    probabilities, _ = entries.by_class(classes, len(maps))
    return dict(zip(classes, probabilities.T, strict=True))


class Sample:
    """`all_names` has every column of the table, and `names` those that a job could use.

    `lists` names the columns of several numbers a row. Those that are `maps` have each class's probabilities.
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
            name: typed(column.list.mean() if name in self.lists else column, spec, semicolons=raw.semicolons)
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
        self._numbers: dict[str, Floats] = {}
        self._tamed: dict[str, Floats] = {}
        self._texts: dict[str, pl.Series] = {}
        shuffled = np.random.default_rng(0).permutation(self.height)
        self._related = np.sort(shuffled[:_RELATED_ROWS])
        # These have one value or none in the sample, and others further on.
        self.changing_later = [] if self.is_whole else self._changing_later(engine, frame)
        self._check_stated()

    def _changing_later(self, engine: Engine, frame: Frame) -> list[str]:
        names = enumerate(self.names)
        steady = {
            f"c{at}": name for at, name in names if self.distinct([name]) == 1 and name not in self.lists
        }
        if not steady:
            return []
        counts = engine.collect(frame.select(nw.col(internal).n_unique() for internal in steady))
        return [name for internal, name in steady.items() if counts[internal][0].as_py() > 1]

    @property
    def stated_forecasts(self) -> list[str]:
        """List the columns that the user has named as forecasts."""
        return [column for model in self.spec.forecasts for column in model.columns]

    def _check_stated(self) -> None:
        spec = self.spec
        for name in filter(None, (spec.outcome, *spec.time, *self.stated_forecasts)):
            if name not in self.columns:
                raise no_such_column(name, self.columns)

    def __getitem__(self, name: str) -> pl.Series:
        """Give a typed column. It has null for each bad cell, and one number for each list or map."""
        return self.columns[name].values

    def named(self, pattern: str, among: Iterable[str] | None = None) -> list[str]:
        """List the columns whose name, as lower-case words, matches a pattern."""
        names = self.names if among is None else among
        return [name for name in names if re.fullmatch(pattern, " ".join(words(name)))]

    def values(self, name: str) -> pl.Series:
        return self[name].drop_nulls()

    def spellings(self, name: str) -> pl.Series:
        """Give a column as the source spells it."""
        return self._as_read[name].cast(pl.String)

    def labels(self, name: str) -> list[str]:
        """List the distinct values of a column in order, as text."""
        return [label for label in self.values(name).unique().sort().cast(pl.String) if label.strip()]

    def numbers(self, name: str) -> Floats:
        """Give a column's numbers, or NaN, at the rows on which columns are related to each other."""
        if name not in self._numbers:
            self._numbers[name] = self[name].gather(self._related).cast(pl.Float64).to_numpy()
        return self._numbers[name]

    def tamed_numbers(self, name: str) -> Floats:
        if name not in self._tamed:
            self._tamed[name] = tamed(self.numbers(name))
        return self._tamed[name]

    def indicator(self, name: str, label: str) -> Floats:
        """Give 1 where a column has a label and 0 where it has another, at the same rows as `numbers`."""
        return (self._texts_of(name) == label).cast(pl.Float64).to_numpy()

    def agreement(self, first: str, second: str) -> Floats:
        """Give 1 where two columns have the same label and 0 where they differ, at those rows too."""
        return (self._texts_of(first) == self._texts_of(second)).cast(pl.Float64).to_numpy()

    def _texts_of(self, name: str) -> pl.Series:
        if name not in self._texts:
            self._texts[name] = self[name].gather(self._related).cast(pl.String).replace("", None)
        return self._texts[name]

    def probabilities(self, name: str, label: str) -> Floats:
        """Give a class's probabilities in a column of maps, at the same rows as `numbers`."""
        return self.maps[name][label][self._related]

    def is_number(self, name: str) -> bool:
        return len(self._sorted.get(name, ())) > 0

    def is_text(self, name: str) -> bool:
        return self[name].dtype == pl.String

    def is_whole_number(self, name: str) -> bool:
        return name in self._whole

    def share_within(self, name: str, low: float, high: float) -> float:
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

    def distinct(self, names: Sequence[str]) -> int:
        key = frozenset(names)
        if key not in self._counts:
            self._counts[key] = self.keys(names).n_unique()
        return self._counts[key]
