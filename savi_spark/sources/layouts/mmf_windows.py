"""The backtest windows of Many Model Forecasting become a long table, with a row for each horizon.

The evaluation table is appended to, so a model may have several runs of one window, of which the latest
counts. Each row holds its forecasts and its actuals as arrays, in which the position is the horizon. Every
model carries a copy of the actuals, and those copies may differ if the data were revised between runs.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import first_row, spelled, spelled_place
from savi_spark.folding.canonical import MODEL, OUTCOME, VALUE
from savi_spark.sources.formats.column_types import Role
from savi_spark.sources.lag_counting import HORIZON
from savi_spark.sources.steps.rows import Rows, comparable, extent_of, refuse_places
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, counted, listed
from savi_spark.support.notices import Notice, note, warning

LATEST_RUN = note("latest_run", "Of a model's runs of a backtest window, only the latest counts.")
FAILED_WINDOWS = note(
    "failed_windows", "A model's latest run left no forecast for some windows, which are skipped."
)
RAGGED_WINDOWS = warning(
    "ragged_windows",
    "The windows of one run differ in length, so a value's position in its array may not be its horizon.",
    "Fill in the dates that the series lack, and run the backtest again.",
)
RUNS_DISAGREE = warning(
    "runs_disagree",
    "The models' runs hold different actuals for one case. A model that ran later may have had better data.",
    "Run all the models again on the same data.",
)
RUN_DATE = "run_date"
# Some models pass the actuals through single precision, which moves them by less than this share.
ROUNDING = 1e-6


def length_of(name: str) -> nw.Expr:
    """Count an array's values. A null array has none, though Spark may give its size as -1."""
    return nw.col(name).list.len().cast(nw.Int64).fill_null(0).clip(lower_bound=0)


def _differ(least: str, most: str) -> nw.Expr:
    return (nw.col(most) - nw.col(least) > ROUNDING * nw.col(most).abs()).fill_null(False)


def _one_row_a_horizon(schema: pa.Schema, windows: pa.Table) -> pa.Table:
    """Unpack the arrays. An empty one beside a full one gives nulls."""
    length = pl.max_horizontal(pl.col(VALUE, OUTCOME).list.len()).fill_null(0)
    rows = pl.DataFrame(windows).filter(length > 0)
    rows = rows.with_columns(pl.int_ranges(0, length).alias(HORIZON))
    rows = rows.with_columns(pl.col(VALUE, OUTCOME).fill_null([]))
    rows = rows.with_columns(pl.col(VALUE, OUTCOME).list.gather(pl.col(HORIZON), null_on_oob=True))
    rows = rows.explode(VALUE, OUTCOME, HORIZON).with_columns(pl.col(HORIZON) + 1)
    return rows.select(schema.names).to_arrow().cast(schema)


class Windows:
    """`latest` has a row for each model and window, from its latest run. `longest` is its longest horizon."""

    def __init__(self, engine: Engine, rows: Rows, spec: Spec) -> None:
        self._engine, self._rows, self._spec = engine, rows, spec
        self.series = list(rows.labels(Role.ID))
        self.keeps_series_apart = set(spec.ids) <= set(spec.by)
        self._window = rows.labels(Role.KEY, Role.ID, Role.TIME)
        self._forecast = self._window | rows.labels(Role.MODEL)
        run = nw.col(RUN_DATE)
        frame = rows.frame.filter(nw.col(MODEL).is_in(rows.models))
        frame = frame.with_columns(newest=run.max().over(*self._forecast))
        # A run that is written twice leaves exact copies, which say nothing new.
        latest = frame.filter((run == nw.col("newest")) | run.is_null()).drop("newest").unique()
        self.latest = engine.keep(latest)
        self._runs = self._checked_runs()
        self.longest: int = self._runs.select(pl.col("length").max()).item()
        if not self.longest:
            raise InputError(
                f"The source is empty: no window has a value in {rows.columns[VALUE].name!r}. Check any "
                "filter, --since or --until."
            )

    def _checked_runs(self) -> pl.DataFrame:
        """Refuse windows that cannot be read, and sum up the windows of each model and run."""
        forecasts, actuals = length_of(VALUE), length_of(OUTCOME)
        windows = self.latest.select(
            *self._forecast,
            RUN_DATE,
            length=nw.max_horizontal(forecasts, actuals),
            given=nw.when(forecasts > 0).then(forecasts),
            rows=nw.len().over(*self._forecast),
            failed=forecasts == 0,
            uneven=(forecasts > 0) & (actuals > 0) & (forecasts != actuals),
        ).with_columns(undated=nw.col(RUN_DATE).is_null(), tied=nw.col("rows") > 1)
        flags = ("failed", "uneven", "undated", "tied")
        runs = windows.with_columns(nw.col(*flags).cast(nw.Int64)).group_by(MODEL, RUN_DATE)
        totals = runs.agg(
            nw.col(*flags).sum(),
            nw.col("length").max(),
            least=nw.col("given").min(),
            most=nw.col("given").max(),
        )
        found = pl.DataFrame(self._engine.collect(totals)).sort(MODEL, RUN_DATE)
        labels = self._rows.labels()
        refusals = {
            "undated": (f"Column {RUN_DATE!r} is null", "Without it the latest run is unknown. Fill it in."),
            "tied": (
                f"A model has different rows with the same {RUN_DATE}",
                "Choose a run with --filter, as by its run_id. If they are of different series, name the "
                "columns of the series with --ids.",
            ),
            "uneven": (
                f"The arrays in {labels[VALUE]!r} and {labels[OUTCOME]!r} differ in length",
                "Their horizons cannot be matched. Correct those rows, or leave them out with --filter.",
            ),
        }
        for fault, (headline, remedy) in refusals.items():
            if found[fault].sum():
                wrong = windows.filter(nw.col(fault)).select(*self._forecast, "rows").unique()
                refuse_places(self._engine, wrong, _each_label_once(self._forecast), headline, remedy)
        return found

    def _notices_of_runs(self) -> Iterator[Notice]:
        runs = self._runs
        yield LATEST_RUN(f"Of each model's runs of a window, the one with the latest {RUN_DATE} counts.")
        failures = runs.filter(pl.col("failed") > 0).group_by(MODEL).agg(pl.col("failed").sum()).sort(MODEL)
        if len(failures):
            counts = [f"{spelled(model)} in {counted(count, 'window')}" for model, count in failures.rows()]
            yield FAILED_WINDOWS(
                f"The latest run left no forecast from {listed(counts)}. Those are skipped, and no earlier "
                "run stands in."
            )
        for run in runs.filter(pl.col("least") < pl.col("most")).head(1).to_dicts():
            yield RAGGED_WINDOWS(
                f"one run of {spelled(run[MODEL])} has windows of {run['least']} to {run['most']} values. A "
                "value's horizon is taken from its place in the array, which is wrong if the series lacks "
                "dates before it."
            )

    def by_horizon(self) -> Rows:
        """Give a row for each model, window and horizon. All models get the latest run's outcome."""
        engine = self._engine
        kinds = {field.name: field.type for field in engine.schema(self.latest)}
        schema = pa.schema(kinds | {VALUE: pa.float64(), OUTCOME: pa.float64(), HORIZON: pa.int64()})
        frame = engine.map(self.latest, partial(_one_row_a_horizon, schema), schema)
        frame = comparable(engine, frame, [OUTCOME])
        if not engine.is_local(frame):  # Each later query would pass it through Python again.
            frame = engine.keep(frame)
        case = self._window | {HORIZON: HORIZON}
        extents = self._extents_of_actuals(frame, case)
        outcomes = extents.select(*case, nw.col("least").alias(OUTCOME))
        frame = engine.join(frame.drop(OUTCOME), outcomes, list(case), "left")
        rows = self._rows.with_horizon(frame, self._spec.by, Role.ID)
        return rows.with_notices(*self._notices_of_runs(), *self._check_actuals(extents, case))

    def _extents_of_actuals(self, frame: Frame, case: dict[str, str]) -> Frame:
        """Give each case its `low` and `high` actual, and the `least` and `most` of its latest run."""
        actual, run = nw.col(OUTCOME), nw.col(RUN_DATE)
        known = frame.select(*case, RUN_DATE, OUTCOME).drop_nulls(OUTCOME)
        known = known.with_columns(newest=run.max().over(*case))
        known = known.with_columns(fresh=nw.when(run == nw.col("newest")).then(actual))
        extents = known.group_by(*case).agg(*extent_of("fresh"), low=actual.min(), high=actual.max())
        return self._engine.keep(extents)

    def _check_actuals(self, extents: Frame, case: dict[str, str]) -> Iterator[Notice]:
        """Refuse actuals that differ within the latest run, and warn of those that differ between runs."""
        engine, differing = self._engine, extents.filter(_differ("low", "high"))
        labels, label = _each_label_once(case), self._rows.columns[OUTCOME].name
        if count := engine.count(differing):
            remedy = "One run must give every model the same actuals. Correct them, or choose with --filter."
            clashes = differing.filter(_differ("least", "most"))
            refuse_places(engine, clashes, labels, f"Column {label!r} has conflicting values", remedy)
            first = first_row(engine.collect(differing.sort(*labels).head(1)))
            yield RUNS_DISAGREE(
                f"the models' runs disagree about {label!r} in {counted(count, 'place')}, the first from "
                f"{spelled(first['low'])} to {spelled(first['high'])} at {spelled_place(first, labels)}. All "
                "models are scored against the latest run's. If the data were revised, a model that ran "
                "later had the advantage: run the others again."
            )


def _each_label_once(labels: dict[str, str]) -> dict[str, str]:
    """Drop repeated labels, since the series may be both a key and an id."""
    internal_names = {label: internal for internal, label in labels.items()}
    return {internal: label for label, internal in internal_names.items()}
