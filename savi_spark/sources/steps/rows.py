"""Rows pass from step to step, with their columns' roles and what the steps have found.

A step that merges several rows into one must first know that they agree. The functions here compare such
rows, and refuse those that clash with a list of the first few places.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import cells, is_number, spelled, spelled_place
from savi_spark.folding.canonical import key_name
from savi_spark.sources.formats.column_types import Columns, InputColumn, ReadAs, Role, labels_of
from savi_spark.sources.lag_counting import HORIZON, HorizonLags
from savi_spark.support.errors import InputError, counted
from savi_spark.support.notices import Notice

_PLACES_SHOWN = 5


@dataclass(frozen=True)
class Rows:
    """Rows are a `frame` with the roles of its `columns`. Widened forecasts are not among the `columns`."""

    frame: Frame
    columns: Columns
    # In a long table, the values of the column `model` that are compared.
    models: Sequence[str] = ()
    # What the steps so far have found.
    notices: tuple[Notice, ...] = ()
    lags: HorizonLags | None = None

    def without(self, *roles: Role) -> Rows:
        """Drop the columns that have these roles."""
        dropped = self.labels(*roles)
        kept = {internal: column for internal, column in self.columns.items() if internal not in dropped}
        return replace(self, frame=self.frame.drop(list(dropped)), columns=kept)

    def labels(self, *roles: Role) -> dict[str, str]:
        """Map the internal names of the columns with these roles, or of all, to the user's names."""
        return labels_of(self.columns, *roles)

    def with_horizon(self, frame: Frame, by: Sequence[str], role: Role) -> Rows:
        """Take a frame to which a layout has added the horizon. It is a key if it is in `by`, else `role`."""
        internal, role = (key_name(by.index(HORIZON)), Role.KEY) if HORIZON in by else (HORIZON, role)
        columns = {**self.columns, internal: InputColumn(HORIZON, ReadAs.KEY, role)}
        return replace(self, frame=frame.rename({HORIZON: internal}), columns=columns)

    def with_notices(self, *notices: Notice) -> Rows:
        return replace(self, notices=(*self.notices, *notices))


def comparable(engine: Engine, frame: Frame, names: Sequence[str]) -> Frame:
    """Make the named columns comparable: numbers and booleans become floats, and NaN becomes null.

    Every kind of missing value is then the same, and each column has a least and a greatest value.
    """
    kinds = {field.name: field.type for field in engine.schema(frame)}
    numbers = [name for name in names if is_number(kinds[name]) or pa.types.is_boolean(kinds[name])]
    return (
        frame.with_columns(nw.col(name).cast(nw.Float64).fill_nan(None) for name in numbers)
        if numbers
        else frame
    )


def refuse_places(
    engine: Engine, wrong: Frame, labels: Mapping[str, str], headline: str, remedy: str
) -> None:
    """Raise an InputError that lists the first few places in `wrong`, if it has any.

    `wrong` has the columns of `labels`, a count named `rows`, and perhaps the `least` and `most` of the
    clashing values.
    """
    shown = engine.collect(wrong.sort(*labels).head(_PLACES_SHOWN))
    if not len(shown):
        return
    total = engine.count(wrong)
    lines = []
    for row in zip(*map(cells, shown.columns), strict=True):
        record = dict(zip(shown.column_names, row, strict=True))
        values = (
            f", from {spelled(record['least'])} to {spelled(record['most'])}" if "least" in record else ""
        )
        lines.append(f"  {spelled_place(record, labels)}: {record['rows']} rows{values}")
    raise InputError("\n".join([f"{headline} in {counted(total, 'place')}:", *lines, remedy]))


def extent_of(name: str) -> list[nw.Expr]:
    return [nw.len().alias("rows"), nw.col(name).min().alias("least"), nw.col(name).max().alias("most")]


def refuse_conflicts(
    engine: Engine, frame: Frame, labels: Mapping[str, str], name: str, label: str, remedy: str
) -> None:
    clashes = frame.group_by(*labels).agg(*extent_of(name)).filter(nw.col("least") != nw.col("most"))
    refuse_places(engine, clashes, labels, f"Column {label!r} has conflicting values", remedy)
