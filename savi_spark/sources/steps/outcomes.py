"""Outcomes are joined from a second table, and those that conflict are refused."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.types import INSTANT
from savi_spark.folding.arrow_values import is_instant, is_number, is_text
from savi_spark.sources.formats.column_types import Role
from savi_spark.sources.steps.rows import Rows, comparable, refuse_conflicts
from savi_spark.support.errors import InputError


def with_common_key_types(
    engine: Engine, frame: Frame, outcomes: Frame, labels: Mapping[str, str]
) -> tuple[Frame, Frame]:
    """Cast each join key to one type in both tables, and return the forecasts and the outcomes."""
    forecast_schema, outcome_schema = engine.schema(frame), engine.schema(outcomes)
    common = {}
    for name, label in labels.items():
        kinds = [forecast_schema.field(name).type, outcome_schema.field(name).type]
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

    def cast(table: Frame, schema: pa.Schema) -> Frame:
        columns = {field.name: (field.name, common.get(field.name, field.type)) for field in schema}
        return engine.select(table.to_native(), columns)

    return cast(frame, forecast_schema), cast(outcomes, outcome_schema)


def join_outcomes(engine: Engine, rows: Rows, outcomes: Rows) -> Rows:
    """Add the columns of a table of outcomes. A forecast without one is kept, and counts as skipped."""
    keys, joined = rows.labels(Role.JOIN_KEY), outcomes.labels(Role.CASE_VALUE)
    outcome_rows = comparable(engine, outcomes.frame, list(joined))
    forecast_rows, outcome_rows = with_common_key_types(engine, rows.frame, outcome_rows, keys)
    remedy = "Keep one outcome for each, or add the column that tells them apart to --on."
    for name, label in joined.items():
        refuse_conflicts(engine, outcome_rows, keys, name, label, remedy)
    frame = engine.join(
        forecast_rows, outcome_rows.group_by(*keys).agg(nw.col(*joined).min()), list(keys), "left"
    )
    columns = {**rows.columns, **{name: outcomes.columns[name] for name in joined}}
    return replace(rows, frame=frame, columns=columns)
