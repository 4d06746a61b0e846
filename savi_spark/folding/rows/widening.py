"""A stretch of a long table that holds all the rows of its cases is widened to one row for each case.

A case is one thing that was forecast, and a long table has a row for each model's forecast of it. Cases are
numbered as groups are, and each model's column is then taken from the rows by those numbers, without a join.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import EARLIEST, is_instant, is_text, numbers, ticks, whole
from savi_spark.folding.canonical import MEMBER, MODEL, VALUE
from savi_spark.folding.rows.groups import Groups
from savi_spark.support.arrays import Floats, Ints, writable
from savi_spark.support.compiling import jit


class ClashError(Exception):
    """A forecast comes twice, or the rows of a case disagree on what they should share."""


@jit
def _place_rows(cases: Ints, models: Ints, rows: Ints) -> bool:
    """Record each model's row for each case in `rows`, which starts as -1. Return False if one has two."""
    for i in range(len(cases)):
        if rows[models[i], cases[i]] >= 0:
            return False
        rows[models[i], cases[i]] = i
    return True


@jit
def _find_least(cases: Ints, values: Floats, rows: Ints) -> bool:
    """Record the row of each case's least value in `rows`, which starts as -1.

    Return False if some case has two different values.
    """
    agree = True
    for i in range(len(cases)):
        if not math.isnan(values[i]):
            held = rows[cases[i]]
            if held < 0:
                rows[cases[i]] = i
            elif values[i] != values[held]:
                agree = False
                if values[i] < values[held]:
                    rows[cases[i]] = i
    return agree


def _codes(column: pa.ChunkedArray) -> pa.Array:
    return pc.dictionary_encode(whole(column), null_encoding="encode").indices


def _comparable(column: pa.ChunkedArray) -> Floats:
    if is_instant(column.type):
        counts = ticks(column)
        return np.where(counts == EARLIEST, np.nan, counts)
    values = pc.dictionary_encode(whole(column)).indices if is_text(column.type) else column
    return writable(numbers(values), np.float64)


def _taken(column: pa.ChunkedArray, rows: Ints) -> pa.Array:
    """Take `rows` of a column, with null where the row is -1."""
    absent = rows < 0
    return whole(column).take(pa.array(rows, mask=absent if absent.any() else None))


@dataclass(frozen=True)
class Widening:
    """A widening turns a long table into one with a row for each case and a column for each model.

    The long table gives each model as its position, and with `orders_members` each member too. Of the
    `case_values`, only those in `may_differ` may differ within a case, and their least value is kept.
    """

    index: Sequence[str]
    case_values: Sequence[str]
    may_differ: Sequence[str]
    models: int
    orders_members: bool

    def schema(self, long: pa.Schema) -> pa.Schema:
        value = long.field(VALUE).type
        kind = pa.large_list(value) if MEMBER in long.names else value
        shared = [long.field(name) for name in (*self.index, *self.case_values)]
        return pa.schema([*shared, *((f"f{model}_0", kind) for model in range(self.models))])

    def __call__(self, long: pa.Table) -> pa.Table:
        """Widen a long table. Raise ClashError if a forecast comes twice or a case's rows disagree."""
        schema = self.schema(long.schema)
        groups = Groups(pa.schema(schema.field(name) for name in self.index))
        cases = np.empty(len(long), np.int64)
        groups.number(long, cases)
        columns = list(groups.keys(np.arange(groups.count)).values())
        for name in self.case_values:
            rows = np.full(groups.count, -1)
            if not _find_least(cases, _comparable(long[name]), rows) and name not in self.may_differ:
                raise ClashError
            columns.append(_taken(long[name], rows))
        models = writable(numbers(long[MODEL]), np.int64)
        if MEMBER in long.column_names:
            return pa.table(
                [*columns, *self._lists(long, models * groups.count + cases, groups.count)], schema=schema
            )
        rows = np.full((self.models, groups.count), -1)
        if not _place_rows(cases, models, rows):
            raise ClashError
        values = pa.chunked_array([whole(long[VALUE])])
        return pa.table([*columns, *(_taken(values, model_rows) for model_rows in rows)], schema=schema)

    def _lists(self, long: pa.Table, forecasts: Ints, cases: int) -> list[pa.Array]:
        """Build each model's column of lists of members. `forecasts` numbers each row's model and case."""
        column = long[MEMBER]
        members = numbers(column if self.orders_members else _codes(column)).astype(np.int64)
        cells = forecasts * (members.max() + 1) + members
        order = np.argsort(cells, kind="stable")
        if (np.diff(cells[order]) == 0).any():
            raise ClashError
        lengths = np.bincount(forecasts, minlength=self.models * cases)
        offsets = np.append(0, np.cumsum(lengths))
        values = whole(long[VALUE]).take(order)
        lists = pa.LargeListArray.from_arrays(offsets, values, mask=pa.array(lengths == 0))
        return [lists[model * cases : (model + 1) * cases] for model in range(self.models)]
