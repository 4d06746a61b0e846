"""Outcomes from a second table, and the refusal of rows that clash."""

from __future__ import annotations

from collections.abc import Mapping

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.types import INSTANT
from savi_spark.folding.columns import (
    as_numbers,
    is_instant,
    is_number,
    is_text,
)
from savi_spark.sources.formats.column_types import Role
from savi_spark.sources.steps.clashes import comparable, refuse_conflicts
from savi_spark.sources.steps.rows import Rows
from savi_spark.support.errors import InputError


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


def join_outcomes(engine: Engine, rows: Rows, outcomes: Rows | None) -> Rows:
    """Add the columns of a table of outcomes, where there is one.

    A forecast without an outcome is kept, and counts as skipped.
    """
    if outcomes is None:
        return rows
    keys, joined = rows.labels(Role.JOIN_KEY), outcomes.labels(Role.CASE_VALUE)
    theirs = comparable(engine, outcomes.frame, list(joined), as_numbers(rows.spec.missing))
    ours, theirs = aligned(engine, rows.frame, theirs, keys)
    remedy = "Keep one outcome for each, or add the column that tells them apart to --on."
    for name, label in joined.items():
        refuse_conflicts(engine, theirs, keys, name, label, remedy)
    frame = engine.join(ours, theirs.group_by(*keys).agg(nw.col(*joined).min()), list(keys), "left")
    return Rows(frame, {**rows.columns, **{name: outcomes.columns[name] for name in joined}}, rows.spec)
