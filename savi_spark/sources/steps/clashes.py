"""Rows that should agree and do not are refused, with the places where they clash."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import cells, is_number, spelled
from savi_spark.support.errors import InputError, counted

_SHOWN = 5


def comparable(engine: Engine, frame: Frame, names: Sequence[str], missing: Sequence[float]) -> Frame:
    """So that NaN, a missing-value code and null are one thing, and every type has a least and a greatest."""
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
    """`wrong` has the labelled columns, `rows`, and perhaps the `least` and `most` of the clashing values."""
    shown = engine.collect(wrong.sort(*labels).head(_SHOWN))
    if not len(shown):
        return
    total = engine.collect(wrong.select(nw.len()))[0][0].as_py()
    lines = []
    for row in zip(*map(cells, shown.columns), strict=True):
        own = dict(zip(shown.column_names, row, strict=True))
        place = ", ".join(f"{label}={spelled(own[name])}" for name, label in labels.items())
        values = f", from {spelled(own['least'])} to {spelled(own['most'])}" if "least" in own else ""
        lines.append(f"  {place}: {own['rows']} rows{values}")
    raise InputError("\n".join([f"{headline} in {counted(total, 'place')}:", *lines, remedy]))


def extent_of(name: str) -> list[nw.Expr]:
    return [nw.len().alias("rows"), nw.col(name).min().alias("least"), nw.col(name).max().alias("most")]


def refuse_conflicts(
    engine: Engine, frame: Frame, labels: Mapping[str, str], name: str, label: str, remedy: str
) -> None:
    clashes = frame.group_by(*labels).agg(*extent_of(name)).filter(nw.col("least") != nw.col("most"))
    refuse_places(engine, clashes, labels, f"Column {label!r} has conflicting values", remedy)
