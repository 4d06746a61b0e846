"""A round is a backtest window. Each row holds one run's forecasts and actuals over the window's horizons."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from savi_spark.folding.columns import OUTCOME, VALUE, is_list
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.formats.tables import Request, SourceTable, no_such_column
from savi_spark.sources.layouts.guesses import Guess
from savi_spark.sources.layouts.horizons import HORIZON, with_horizon_lag
from savi_spark.sources.layouts.layout import Source
from savi_spark.sources.layouts.mmf.columns import (
    ACTUAL,
    FORECAST,
    MODEL_NAME,
    RUN_DATE,
    START,
    USE_CASE,
    not_an_array,
    other_columns,
    series_column,
    use_case_filter,
    use_cases,
)
from savi_spark.sources.layouts.mmf.guesses import evaluation_guesses
from savi_spark.sources.layouts.mmf.lags import WindowLags, window_lags
from savi_spark.sources.layouts.mmf.windows import Windows
from savi_spark.sources.layouts.table import TableLayout
from savi_spark.sources.steps.periods import within_limits
from savi_spark.sources.steps.rows import Rows
from savi_spark.spec.options import Spec
from savi_spark.support.errors import WARNING, InputError, counted, flag, listed


class MmfLayout(TableLayout):
    """A later run replaces an earlier one's windows, so no row can be read alone."""

    name = "mmf"
    rows_stand_alone = False

    def _filled_in(self, table: SourceTable) -> Spec:
        spec = self.spec
        self._offered = columns = table.columns(Request([START]))
        if START not in columns:
            raise no_such_column(START, columns)
        if spec.time not in ((), (START,)):
            raise InputError(f"In the layout mmf the rounds are the windows, by {START}. Leave out --time.")
        for option in ("outcomes", "member", "issued"):
            if getattr(spec, option) is not None:
                raise InputError(f"The layout mmf takes no {flag(option)}. Leave it out.")
        series = [name for name in spec.ids if name != HORIZON] or [self._series()]
        return replace(spec, ids=tuple(series)).with_defaults(
            model=MODEL_NAME,
            value=FORECAST,
            outcome=ACTUAL,
            time=START,
            by=[*series, HORIZON],
            score="absolute",
        )

    def _series(self) -> str:
        series, others = series_column(self._offered), other_columns(self._offered)
        if series is None:
            candidates = f" The candidates are {listed(others)}." if others else ""
            raise InputError(f"Name the column of the series' id with --ids.{candidates}")
        if len(others) > 1:
            self.notes.append(f"The series are taken from {series!r}. --ids names another column.")
        return series

    @classmethod
    def resembles(cls, source: Source) -> bool:
        return {START, RUN_DATE, FORECAST, ACTUAL, MODEL_NAME} <= set(source.table.columns(Request(())))

    @classmethod
    def guesses(cls, source: Source) -> Iterator[Guess]:
        return evaluation_guesses(source)

    def columns(self, asked: dict[str, InputColumn]) -> dict[str, InputColumn]:
        """Leave out the horizon, which is a place in the arrays, and read the outcome as an array."""
        columns = {internal: own for internal, own in asked.items() if own.name != HORIZON}
        columns[OUTCOME] = InputColumn(str(self.spec.outcome), ReadAs.FORECAST, Role.CASE_VALUE)
        columns[RUN_DATE] = InputColumn(RUN_DATE, ReadAs.TIME)
        if USE_CASE in self._offered:
            columns[USE_CASE] = InputColumn(USE_CASE, ReadAs.KEY)
        return columns

    def reshape(self, rows: Rows) -> Rows:
        """Keep the latest run of each window, give each horizon a row, and set the lag."""
        engine = self.engine
        schema = engine.schema(rows.frame)
        for name in (VALUE, OUTCOME):
            if not is_list(schema.field(name).type):
                raise not_an_array(rows.columns[name].name)
        rows = replace(rows, frame=within_limits(engine, rows.frame, rows.spec))
        if USE_CASE in rows.columns and len(found := use_cases(engine, rows.frame)) > 1:
            raise InputError(
                f"Column {USE_CASE!r} holds several use cases: {listed(found)}. Their series and frequencies "
                f'may differ, so choose one, as with --filter "{use_case_filter(found[0])}".'
            )
        windows = Windows(engine, rows)
        horizons = windows.by_horizon()
        spec, notes = self._with_lag(rows.spec, window_lags(engine, windows))
        for note in (*windows.notes, *notes):
            self.add_note(note)
        return replace(horizons, spec=spec).without(Role.HELPER)

    def _with_lag(self, spec: Spec, lags: WindowLags) -> tuple[Spec, list[str]]:
        """Fill in the lag, and give the notes on it. One that is stated is kept, and checked if it can be."""
        longest = max(lags.by_horizon.values())
        if spec.lag_step is None and spec.lag in (None, HORIZON):
            spec = with_horizon_lag(spec, longest)
            self.lags = lags.by_horizon if spec.lag == HORIZON else None
            return spec, [lags.note]
        spec = with_horizon_lag(spec, max(lags.by_horizon))
        for horizon, needed in reversed(lags.shown.items()):
            stated = spec.rounds_of(horizon if isinstance(spec.lag, str) else spec.lag)
            if stated < needed:
                return spec, [
                    f"{WARNING} the stated lag is {counted(int(stated), 'round')} at horizon {horizon}, "
                    f"where the windows overlap for {needed}. Too small a lag gives false discoveries. "
                    "Leave out --lag and --lag-step to have it counted."
                ]
        return spec, []
