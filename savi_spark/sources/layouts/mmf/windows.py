"""Of each model's runs of a window the latest counts, and its arrays become a row for each horizon."""

from __future__ import annotations

from functools import partial

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import (
    MODEL,
    OUTCOME,
    VALUE,
    as_numbers,
    first_row,
    key_name,
    spelled,
    spelled_place,
)
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.layouts.horizons import HORIZON
from savi_spark.sources.layouts.mmf.columns import RUN_DATE
from savi_spark.sources.steps.clashes import comparable, extent_of, refuse_places
from savi_spark.sources.steps.rows import Rows
from savi_spark.support.errors import WARNING, InputError, counted, listed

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

    def __init__(self, engine: Engine, rows: Rows) -> None:
        self._engine, self._rows = engine, rows
        self.notes: list[str] = []
        self.series = list(rows.labels(Role.ID))
        self.keeps_series_apart = set(rows.spec.ids) <= set(rows.spec.by)
        self._window = rows.labels(Role.KEY, Role.ID, Role.TIME)
        self._forecast = self._window | rows.labels(Role.MODEL)
        models = [model.columns[0] for model in rows.spec.inputs]
        run = nw.col(RUN_DATE)
        frame = rows.frame.filter(nw.col(MODEL).is_in(models))
        frame = frame.with_columns(newest=run.max().over(*self._forecast))
        # A run that is written twice leaves exact copies, which say nothing new.
        latest = frame.filter((run == nw.col("newest")) | run.is_null()).drop("newest").unique()
        self.latest = engine.keep(latest)
        self.longest = self._check()

    def _refuse(self, wrong: Frame, headline: str, remedy: str) -> None:
        refuse_places(self._engine, wrong, _each_label_once(self._forecast), headline, remedy)

    def _check(self) -> int:
        """Refuse windows that cannot be read, note those that are odd, and give the longest horizon."""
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
                self._refuse(
                    windows.filter(nw.col(fault)).select(*self._forecast, "rows").unique(), headline, remedy
                )
        self._note(found)
        if not (longest := found.select(pl.col("length").max()).item()):
            raise InputError(
                f"The source is empty: no window has a value in {labels[VALUE]!r}. Check any filter, --since "
                "or --until."
            )
        return int(longest)

    def _note(self, runs: pl.DataFrame) -> None:
        self.notes.append(f"Of each model's runs of a window, the one with the latest {RUN_DATE} counts.")
        failures = runs.filter(pl.col("failed") > 0).group_by(MODEL).agg(pl.col("failed").sum()).sort(MODEL)
        if len(failures):
            counts = [f"{spelled(model)} in {counted(count, 'window')}" for model, count in failures.rows()]
            self.notes.append(
                f"The latest run left no forecast from {listed(counts)}. Those are skipped, and no earlier "
                "run stands in."
            )
        if ragged := runs.filter(pl.col("least") < pl.col("most")).head(1).to_dicts():
            run = ragged[0]
            self.notes.append(
                f"{WARNING} one run of {spelled(run[MODEL])} has windows of {run['least']} to {run['most']} "
                "values. A value's horizon is taken from its place in the array, which is wrong if the "
                "series lacks dates before it."
            )

    def by_horizon(self) -> Rows:
        """Give a row for each model, window and horizon. All models of a case get the same outcome."""
        engine, spec = self._engine, self._rows.spec
        kinds = {field.name: field.type for field in engine.schema(self.latest)}
        schema = pa.schema(kinds | {VALUE: pa.float64(), OUTCOME: pa.float64(), HORIZON: pa.int64()})
        frame = engine.map(self.latest, partial(_one_row_a_horizon, schema), schema)
        frame = comparable(engine, frame, [OUTCOME], as_numbers(spec.missing))
        if not engine.is_local(frame):  # Each later query would pass it through Python again.
            frame = engine.keep(frame)
        case = self._window | {HORIZON: HORIZON}
        frame = engine.join(frame.drop(OUTCOME), self._outcomes(frame, case), list(case), "left")
        columns = {**self._rows.columns, HORIZON: InputColumn(HORIZON, ReadAs.KEY, Role.ID)}
        if HORIZON in spec.by:
            key = key_name(spec.by.index(HORIZON))
            frame = frame.rename({HORIZON: key})
            columns[key] = columns.pop(HORIZON)._replace(role=Role.KEY)
        return Rows(frame, columns, spec)

    def _outcomes(self, frame: Frame, case: dict[str, str]) -> Frame:
        """Give each case the actual of the latest run that has one."""
        engine, actual, run = self._engine, nw.col(OUTCOME), nw.col(RUN_DATE)
        known = frame.select(*case, RUN_DATE, OUTCOME).drop_nulls(OUTCOME)
        known = known.with_columns(newest=run.max().over(*case))
        known = known.with_columns(fresh=nw.when(run == nw.col("newest")).then(actual))
        extents = known.group_by(*case).agg(*extent_of("fresh"), low=actual.min(), high=actual.max())
        outcomes = engine.keep(extents)
        differing = outcomes.filter(_differ("low", "high"))
        labels, label = _each_label_once(case), self._rows.columns[OUTCOME].name
        if count := engine.count(differing):
            remedy = "One run must give every model the same actuals. Correct them, or choose with --filter."
            clashes = differing.filter(_differ("least", "most"))
            refuse_places(engine, clashes, labels, f"Column {label!r} has conflicting values", remedy)
            first = first_row(engine.collect(differing.sort(*labels).head(1)))
            values, place = (
                f"{spelled(first['low'])} to {spelled(first['high'])}",
                spelled_place(first, labels),
            )
            self.notes.append(
                f"{WARNING} the models' runs disagree about {label!r} in {counted(count, 'place')}, the "
                f"first from {values} at {place}. All models are scored "
                "against the latest run's. If the data were revised, a model that ran later had the "
                "advantage: run the others again."
            )
        return outcomes.select(*case, nw.col("least").alias(OUTCOME))


def _each_label_once(labels: dict[str, str]) -> dict[str, str]:
    """Drop repeated labels, since the series may be both a key and an id."""
    internal_names = {label: internal for internal, label in labels.items()}
    return {internal: label for label, internal in internal_names.items()}
