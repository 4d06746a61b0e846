"""The evaluation table of Databricks' Many Model Forecasting is read as a long table of horizons.

Each of its rows holds one run of one model on one backtest window, with arrays of the forecasts and of the
actuals. All its columns have fixed names, but for the series' id. A round is a window. `mmf_windows.py` picks
the runs and unpacks the arrays, and `mmf_lags.py` finds how far the windows overlap.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import is_list
from savi_spark.folding.canonical import OUTCOME, VALUE
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.formats.tables import Request, no_such_column
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.sources.lag_counting import HORIZON, LAGS_OF_HORIZONS, HorizonLags
from savi_spark.sources.layouts.guesses import Guess, needed, paths_guess
from savi_spark.sources.layouts.layout import Layout, Source
from savi_spark.sources.layouts.mmf_lags import WindowLags, window_lags
from savi_spark.sources.layouts.mmf_windows import RUN_DATE, Windows, length_of
from savi_spark.sources.layouts.table import SERIES_BY_POSITION, TableLayout
from savi_spark.sources.steps.periods import within_limits
from savi_spark.sources.steps.rows import Rows
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, counted, flag, listed
from savi_spark.support.notices import Notice, warning

LAG_BELOW_OVERLAP = warning(
    "lag_below_overlap",
    "The stated lag is less than the overlap of the backtest windows, which gives false discoveries.",
    "Leave out `--lag` and `--lag-step`, to have the lag counted.",
)
START, USE_CASE = "backtest_window_start_date", "use_case"
FORECAST, ACTUAL, MODEL_NAME = "forecast", "actual", "model"
_UNUSED = ("run_id", "metric_name", "metric_value", "model_uri", "model_pickle")
_FIXED = (START, RUN_DATE, USE_CASE, FORECAST, ACTUAL, MODEL_NAME, *_UNUSED)
_MOST_USE_CASES = 50


def other_columns(columns: Sequence[str]) -> list[str]:
    """List the columns that may hold the series' id, which is the only column that users name."""
    return [name for name in columns if name not in _FIXED]


def series_column(columns: Sequence[str]) -> str | None:
    """Find the series' id. It is the only column of another name, or the only one before the start."""
    others = other_columns(columns)
    candidates = others if len(others) == 1 else other_columns(columns[: columns.index(START)])
    return candidates[0] if len(candidates) == 1 else None


def use_cases(engine: Engine, frame: Frame) -> list[str | None]:
    """List the first of the values in the column USE_CASE."""
    distinct = frame.select(USE_CASE).unique().sort(USE_CASE, nulls_last=True).head(_MOST_USE_CASES)
    return [None if value is None else str(value) for value in engine.collect(distinct)[0].to_pylist()]


def use_case_filter(use_case: str | None) -> str:
    escaped = str(use_case).replace("\\", "\\\\").replace("'", "\\'")
    return f"{USE_CASE} = '{escaped}'"


class MmfLayout(TableLayout):
    """A later run replaces an earlier one's windows, so no row can be read alone."""

    name = "mmf"
    rows_stand_alone = False

    @classmethod
    def open(cls, source: Source) -> Layout:
        spec, offered = source.spec, source.table.columns(Request([START]))
        if START not in offered:
            raise no_such_column(START, offered)
        if spec.time not in ((), (START,)):
            raise InputError(f"In the layout mmf the rounds are the windows, by {START}. Leave out --time.")
        for option in ("outcomes", "member", "issued"):
            if getattr(spec, option) is not None:
                raise InputError(f"The layout mmf takes no {flag(option)}. Leave it out.")
        ids, notices = _series_ids(spec, offered)
        spec = replace(spec, ids=ids).with_defaults(
            model=MODEL_NAME, value=FORECAST, outcome=ACTUAL, time=START, by=[*ids, HORIZON], score="absolute"
        )
        step_columns = {
            # The outcome is an array, as a forecast may be.
            OUTCOME: InputColumn(str(spec.outcome), ReadAs.FORECAST, Role.CASE_VALUE),
            RUN_DATE: InputColumn(RUN_DATE, ReadAs.TIME),
        }
        if USE_CASE in offered:
            step_columns[USE_CASE] = InputColumn(USE_CASE, ReadAs.KEY)
        return cls.of_tables(source, spec, notices, step_columns)

    def reshape(self, rows: Rows, spec: Spec) -> Rows:
        """Keep the latest run of each window, give each horizon a row, and find the lags."""
        engine = self.engine
        schema = engine.schema(rows.frame)
        for name in (VALUE, OUTCOME):
            if not is_list(schema.field(name).type):
                raise InputError(
                    f"Column {rows.columns[name].name!r} must hold an array of numbers for each window, as "
                    "Many Model Forecasting writes it. If the table has a row for each horizon, leave out "
                    "--layout and read it as a long table."
                )
        rows = replace(rows, frame=within_limits(engine, rows.frame, spec))
        if USE_CASE in rows.columns and len(found := use_cases(engine, rows.frame)) > 1:
            raise InputError(
                f"Column {USE_CASE!r} holds several use cases: {listed(found)}. Their series and frequencies "
                f'may differ, so choose one, as with --filter "{use_case_filter(found[0])}".'
            )
        windows = Windows(engine, rows, spec)
        rows = windows.by_horizon()
        lags, notices = _lags_to_use(spec, window_lags(engine, windows))
        return replace(rows, lags=lags).with_notices(*notices).without(Role.HELPER)

    @classmethod
    def resembles(cls, source: Source) -> bool:
        return {START, RUN_DATE, FORECAST, ACTUAL, MODEL_NAME} <= set(source.table.columns(Request(())))

    @classmethod
    def guesses(cls, source: Source) -> Iterator[Guess]:
        engine, offered = source.engine, source.table.columns(Request(()))
        ways = {START: ReadAs.TIME, MODEL_NAME: ReadAs.LABEL, FORECAST: ReadAs.FORECAST, USE_CASE: ReadAs.KEY}
        columns = {name: InputColumn(name, way) for name, way in ways.items() if name in offered}
        frame = type_columns(engine, source.table.read(Request(list(columns))), columns, source.spec).frame
        yield Guess(
            "layout", "mmf", "it has Many Model Forecasting's columns; the horizon and the lag follow"
        )

        if series := series_column(offered):
            yield Guess("ids", [series], "it names the series")
        else:
            others = other_columns(offered)
            yield needed("ids", others[:1], f"Which columns name the series: {listed(others, 12)}?")
        if USE_CASE in columns and len(found := use_cases(engine, frame)) > 1:
            question = f"Which use case is to be judged: {listed(found, 12)}? Each needs a job, or a section."
            yield needed("filter", use_case_filter(found[0]), question)
            frame = frame.filter(nw.col(USE_CASE).cast(nw.String) == found[0])

        yield Guess("score", "absolute", 'for amounts; "smape" lets small series count as much as large ones')
        apart = f'add "{series}"' if series else "add their id"
        yield Guess("by", [HORIZON], f"backtests are short, so series are pooled; {apart} to tell them apart")
        counts = frame.select(nw.col(START, MODEL_NAME).n_unique(), length_of(FORECAST).max())
        sizes = engine.collect(counts).to_pylist()[0]
        reason = 'its guarantee is exact; "long_run" is stronger, but approximate'
        yield Guess("method", "adaptive", reason, rounds=sizes[START])
        yield paths_guess(groups=sizes[FORECAST] or 1, models=sizes[MODEL_NAME], rounds=sizes[START])


def _series_ids(spec: Spec, offered: Sequence[str]) -> tuple[tuple[str, ...], list[Notice]]:
    """Name the columns of the series' id, with a note if that was a choice among several."""
    if stated := tuple(name for name in spec.ids if name != HORIZON):
        return stated, []
    series, others = series_column(offered), other_columns(offered)
    if series is None:
        candidates = f" The candidates are {listed(others)}." if others else ""
        raise InputError(f"Name the column of the series' id with --ids.{candidates}")
    choice = SERIES_BY_POSITION(f"The series are taken from {series!r}. --ids names another column.")
    return (series,), [choice] if len(others) > 1 else []


def _lags_to_use(spec: Spec, found: WindowLags) -> tuple[HorizonLags, list[Notice]]:
    """Use the counted lags, unless a lag is stated. That one is kept, and checked where it can be."""
    if spec.lag_step is None and spec.lag in (None, HORIZON):
        return HorizonLags(max(found.by_horizon.values()), found.by_horizon), [LAGS_OF_HORIZONS(found.note)]
    # The fold divides the longest horizon by any stated `lag_step`.
    lags = HorizonLags(max(found.by_horizon))
    lag = lags.lag_option(spec)
    for horizon, least in reversed(found.shown.items()):
        stated = spec.rounds_of(horizon if isinstance(lag, str) else lag)
        if stated < least:
            too_small = LAG_BELOW_OVERLAP(
                f"the stated lag is {counted(int(stated), 'round')} at horizon {horizon}, where the windows "
                f"overlap for {least}. Too small a lag gives false discoveries. Leave out --lag and "
                "--lag-step to have it counted."
            )
            return lags, [too_small]
    return lags, []


LAYOUT = MmfLayout
