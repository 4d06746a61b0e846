"""Rows that should agree and do not are refused, with the places where they clash."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import cells, is_number, spelled, spelled_place
from savi_spark.support.errors import InputError, counted

_PLACES_SHOWN = 5


def comparable(engine: Engine, frame: Frame, names: Sequence[str], missing: Sequence[float]) -> Frame:
    """Make the named columns comparable: numbers and booleans become floats, and NaN and `missing` null.

    Every kind of missing value is then the same, and each column has a least and a greatest value.
    """
    schema = engine.schema(frame)
    for name in names:
        kind = schema.field(name).type
        if is_number(kind) or pa.types.is_boolean(kind):
            value = nw.col(name).cast(nw.Float64).fill_nan(None)
            frame = frame.with_columns(
                (nw.when(~value.is_in(missing)).then(value) if missing else value).alias(name)
            )
    return frame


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
