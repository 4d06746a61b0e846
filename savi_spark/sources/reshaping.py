"""Outcomes from a second table, and the refusal of rows that clash."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.types import INSTANT
from savi_spark.folding.columns import (
    cells,
    is_instant,
    is_number,
    is_text,
    spelled,
)
from savi_spark.support.errors import InputError, counted

# Quantile levels that agree to this many digits are one.
LEVEL_DIGITS = 6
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


def aligned(engine: Engine, frame: Frame, outcomes: Frame, labels: Mapping[str, str]) -> tuple[Frame, Frame]:
    """Both tables, with each join key in one type."""
    schemas = engine.schema(frame), engine.schema(outcomes)
    common = {}
    for name, label in labels.items():
        kinds = [schema.field(name).type for schema in schemas]
        if kinds[0] == kinds[1]:
            continue
        if all(map(is_number, kinds)):
            common[name] = pa.float32() if pa.float32() in kinds else pa.float64()
        elif all(map(is_instant, kinds)):
            common[name] = INSTANT
        elif all(is_text(kind) or pa.types.is_integer(kind) for kind in kinds):
            common[name] = pa.large_string()
        else:
            raise InputError(
                f"The key {label!r} is {kinds[0]} in the forecasts and {kinds[1]} in the outcomes. Convert "
                "one."
            )
    if not common:
        return frame, outcomes
    first, second = (
        engine.select(
            own.to_native(),
            {field.name: (field.name, common.get(field.name, field.type)) for field in schema},
        )
        for own, schema in zip((frame, outcomes), schemas, strict=True)
    )
    return first, second


def with_outcomes(
    engine: Engine,
    frame: Frame,
    outcomes: Frame,
    labels: Mapping[str, str],
    carried: Mapping[str, str],
    missing: Sequence[float],
) -> Frame:
    """`labels` names the join keys, and `carried` the columns that are taken from the outcomes.

    A forecast without an outcome is kept, and counts as skipped.
    """
    frame, outcomes = aligned(engine, frame, comparable(engine, outcomes, list(carried), missing), labels)
    remedy = "Keep one outcome for each, or add the column that tells them apart to --on."
    for name, label in carried.items():
        refuse_conflicts(engine, outcomes, labels, name, label, remedy)
    return engine.join(frame, outcomes.group_by(*labels).agg(nw.col(*carried).min()), list(labels), "left")
