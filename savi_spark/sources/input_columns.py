"""The options decide which columns are read from each table, and what each is for."""

from __future__ import annotations

from collections.abc import Iterator

from savi_spark.folding.columns import (
    ALTERNATIVE,
    FEATURE,
    ISSUED,
    MEMBER,
    MODEL,
    OUTCOME,
    SCALE,
    WEIGHT,
    WHERE,
    forecast_name,
    key_names,
    time_names,
)
from savi_spark.scores._names import by_name
from savi_spark.scores._relative import ScaledAbsolute
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.formats.tables import Request
from savi_spark.sources.layouts.layout import Layout
from savi_spark.sources.steps.packing import named_columns, value_inputs
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError


def input_columns(spec: Spec, layout: Layout) -> list[dict[str, InputColumn]]:
    """List the columns of the forecasts' table, and then those of the outcomes' table if there is one."""
    forecasts = layout.columns(_places(spec))
    outcomes = {}
    for index, pair in enumerate(spec.on):
        forecasts_key, _, outcomes_key = pair.partition("=")
        read_as = ReadAs.TIME if forecasts_key in (*spec.time, spec.issued) else ReadAs.KEY
        forecasts[f"j{index}"] = InputColumn(forecasts_key, read_as, Role.JOIN_KEY)
        outcomes[f"j{index}"] = InputColumn(outcomes_key or forecasts_key, read_as, Role.JOIN_KEY)
    if spec.model is None:
        forecasts |= _wide_forecasts(spec)
    if spec.outcome:
        read_as = ReadAs.LABEL if spec.classes else ReadAs.OUTCOME
        # A layout may already have asked for the outcome in a form of its own.
        (outcomes or forecasts).setdefault(OUTCOME, InputColumn(spec.outcome, read_as, Role.CASE_VALUE))
    for internal, column in _optional(spec, layout):
        (outcomes if column.name in layout.beside_outcomes else forecasts)[internal] = column
    return [forecasts, outcomes] if outcomes else [forecasts]


def _places(spec: Spec) -> dict[str, InputColumn]:
    """Give the columns that say where a row is."""
    columns = {}
    for internal, name in zip(key_names(len(spec.by)), spec.by, strict=True):
        columns[internal] = InputColumn(name, ReadAs.LAG if name == spec.lag else ReadAs.KEY, Role.KEY)
    for internal, name in zip(time_names(len(spec.time)), spec.time, strict=True):
        columns[internal] = InputColumn(name, ReadAs.TIME, Role.TIME)
    for index, name in enumerate(spec.ids):
        columns[f"i{index}"] = InputColumn(name, ReadAs.KEY, Role.ID)
    return columns


def _wide_forecasts(spec: Spec) -> dict[str, InputColumn]:
    return {
        forecast_name(index, value): InputColumn(name, ReadAs.FORECAST, Role.FORECAST)
        for index, model in enumerate(spec.inputs)
        for value, name in enumerate(model.columns)
    }


def _optional(spec: Spec, layout: Layout) -> Iterator[tuple[str, InputColumn]]:
    """Yield the columns that are read only where an option names them."""
    possible = [
        (MODEL, spec.model, ReadAs.LABEL, Role.MODEL),
        (MEMBER, spec.member, ReadAs.LABEL if spec.classes else ReadAs.KEY, Role.MEMBER),
        *((internal, *own) for internal, own in value_inputs(_value_columns(spec, layout)).items()),
        (WEIGHT, spec.weight, ReadAs.NUMBER, Role.CASE_VALUE),
        (WHERE, spec.where, ReadAs.CONDITION, Role.CASE_VALUE),
        (ISSUED, spec.issued, ReadAs.TIME, Role.CASE_VALUE),
        (ALTERNATIVE, spec.alternative, ReadAs.FORECAST, Role.CASE_VALUE),
        (SCALE, _scale_column(spec), ReadAs.NUMBER, Role.CASE_VALUE),
    ]
    for internal, name, read_as, role in possible:
        if isinstance(name, str):
            yield internal, InputColumn(name, read_as, role)
    for index, name in enumerate(spec.tested_features):
        yield f"{FEATURE}{index}", InputColumn(name, ReadAs.FEATURE, Role.CASE_VALUE)


def _value_columns(spec: Spec, layout: Layout) -> list[str]:
    if spec.value is None:
        return []
    if not any(mark in spec.value for mark in ("+", "..", ",")):
        return [spec.value]
    return named_columns(spec, layout.tables[0].columns(Request([spec.value, *spec.value.split("+")])))


def _scale_column(spec: Spec) -> str | None:
    score = by_name(spec.score) if spec.score_name == "mase" else spec.score
    column = score.column if isinstance(score, ScaledAbsolute) else None
    if column is not None and column == spec.outcome:
        raise InputError(
            "The scale of mase must be known when the forecast is made. For the outcome, use mape."
        )
    return column
