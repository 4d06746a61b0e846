"""The evaluation table has fixed names for all its columns but the series' id."""

from __future__ import annotations

from collections.abc import Sequence

from savi_spark.engines.computing import Engine, Frame
from savi_spark.support.errors import InputError

START, RUN_DATE, USE_CASE = "backtest_window_start_date", "run_date", "use_case"
FORECAST, ACTUAL, MODEL_NAME = "forecast", "actual", "model"
_UNUSED = ("run_id", "metric_name", "metric_value", "model_uri", "model_pickle")
_FIXED = (START, RUN_DATE, USE_CASE, FORECAST, ACTUAL, MODEL_NAME, *_UNUSED)
_MOST_USE_CASES = 50


def other_columns(columns: Sequence[str]) -> list[str]:
    """List the columns that may hold the series' id, as the user has named that one."""
    return [name for name in columns if name not in _FIXED]


def series_column(columns: Sequence[str]) -> str | None:
    """Find the series' id. It is the only column of another name, or the only one before the start."""
    others = other_columns(columns)
    candidates = others if len(others) == 1 else other_columns(columns[: columns.index(START)])
    return candidates[0] if len(candidates) == 1 else None


def use_cases(engine: Engine, frame: Frame) -> list[str | None]:
    """List the first of the values in the column USE_CASE."""
    distinct = frame.select(USE_CASE).unique().sort(USE_CASE, nulls_last=True).head(_MOST_USE_CASES)
    return [None if own is None else str(own) for own in engine.collect(distinct)[0].to_pylist()]


def use_case_filter(use_case: str | None) -> str:
    escaped = str(use_case).replace("\\", "\\\\").replace("'", "\\'")
    return f"{USE_CASE} = '{escaped}'"


def not_an_array(name: str) -> InputError:
    return InputError(
        f"Column {name!r} must hold an array of numbers for each window, as Many Model Forecasting writes "
        "it. If the table has a row for each horizon, leave out --layout and read it as a long table."
    )
