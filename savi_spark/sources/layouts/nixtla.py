"""Nixtla's cross-validation tables are read with a horizon and a lag that follow from their cutoffs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import narwhals as nw
import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import TICKS_A_DAY, is_instant, key_name, numbers, ticks
from savi_spark.scores import by_name
from savi_spark.scores._quantiles import PinballSum
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.formats.tables import Request, SourceTable, no_such_column
from savi_spark.sources.layouts.guesses import Guess
from savi_spark.sources.layouts.horizons import HORIZON, with_horizon_lag
from savi_spark.sources.layouts.layout import Source
from savi_spark.sources.layouts.nixtla_columns import (
    CUTOFF,
    INTERVAL_END,
    backtest_guesses,
    is_backtest,
    models_in,
)
from savi_spark.sources.layouts.table import TableLayout
from savi_spark.sources.steps.periods import within_limits
from savi_spark.sources.steps.rows import Rows
from savi_spark.spec.kinds import Forecast
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, counted, listed

_WINDOW = ["series", CUTOFF]


def _level_of(end: re.Match[str]) -> float:
    """Give the quantile level of an interval's end, such as 0.9 for -hi-80."""
    sign = 1 if end["side"] == "hi" else -1
    return round((1 + sign * float(end["coverage"]) / 100) / 2, 6)


def _with_quantile_columns(spec: Spec, columns: Sequence[str]) -> Spec:
    """Replace each model's name by its -lo- and -hi- columns, if the score is `interval` or `wis`."""
    ends = {
        (match["model"], _level_of(match)): match.group()
        for match in map(INTERVAL_END.fullmatch, columns)
        if match
    }
    plain = [model for model in spec.inputs if len(model.columns) == 1]
    if spec.score_name not in ("interval", "wis") or not any(
        model.columns[0] == name for model in plain for name, _ in ends
    ):
        return spec
    if ":" not in spec.score:
        shared = sorted(
            level
            for level in {own for _, own in ends}
            if all((model.columns[0], level) in ends for model in plain)
        )
        coverages = [f"{2 * level - 1:g}" for level in shared if level > 0.5]
        if spec.score_name == "interval" and len(coverages) != 1:
            raise InputError(
                "Say which interval to score, as interval:COVERAGE. All models have: "
                f"{listed(coverages) or 'none'}."
            )
        stated = coverages if spec.score_name == "interval" else map(str, shared)
        spec = replace(spec, score=f"{spec.score_name}:{','.join(stated)}")
    score = by_name(spec.score)
    assert isinstance(score, PinballSum)

    def column(model: str, level: float) -> str:
        if level == 0.5:
            return model
        if (model, level) not in ends:
            raise no_such_column(
                f"{model}-{'hi' if level > 0.5 else 'lo'}-{abs(200 * level - 100):g}", columns
            )
        return ends[model, level]

    levels = score._levels.round(6).tolist()
    forecasts = (
        Forecast(own.name, tuple(column(own.columns[0], level) for level in levels)) if own in plain else own
        for own in spec.inputs
    )
    return replace(spec, forecasts=tuple(forecasts))


class NixtlaLayout(TableLayout):
    """Nixtla's layout numbers a row's horizon by its rank among the rows of its series and cutoff."""

    name = "nixtla"
    rows_stand_alone = False

    def _filled_in(self, table: SourceTable) -> Spec:
        spec = self.spec
        columns = table.columns(Request([CUTOFF]))
        if CUTOFF not in map(str.lower, columns):
            raise no_such_column(CUTOFF, columns)
        # Whatever the id and the time are called, Nixtla puts them just before the cutoff.
        before_cutoff = columns[: list(map(str.lower, columns)).index(CUTOFF)]
        series, time = ["unique_id", "ds", *before_cutoff][-2:]
        known = {name.lower() for name in columns}
        if "ds" in known:
            time = "ds"
        elif spec.time:
            time = spec.time[0]
        if "unique_id" in known:
            series = "unique_id"
        elif spec.ids:
            series = spec.ids[0]
        if (series, time) != ("unique_id", "ds"):
            self.notes.append(
                f"Nixtla's series are taken from {series!r}, and its times from {time!r}. --ids and --time "
                "name others."
            )
        self._helpers = {
            "series": InputColumn(series, ReadAs.KEY),
            CUTOFF: InputColumn(CUTOFF, ReadAs.TIME),
            "ds": InputColumn(time, ReadAs.TIME),
        }
        spec = spec if spec.model else replace(spec, ids=())
        spec = spec.with_defaults(
            outcome="y", time=time, by=[series, HORIZON], issued=CUTOFF, score="absolute"
        )
        if not spec.forecasts and spec.model is None:
            taken = [
                series,
                time,
                spec.outcome,
                HORIZON,
                spec.weight,
                spec.where,
                *spec.by,
                *spec.tested_features,
                str(spec.score).partition(":")[2],
            ]
            spec = spec.with_defaults(forecasts=models_in(columns, taken))
        return _with_quantile_columns(spec, columns)

    @classmethod
    def resembles(cls, source: Source) -> bool:
        return is_backtest(source)

    @classmethod
    def guesses(cls, source: Source) -> Iterator[Guess]:
        return backtest_guesses(source)

    def columns(self, asked: dict[str, InputColumn]) -> dict[str, InputColumn]:
        """Ask for the series, the cutoff and the time in place of the horizon, which is made from them."""
        return {internal: own for internal, own in asked.items() if own.name != HORIZON} | self._helpers

    def reshape(self, rows: Rows) -> Rows:
        """Number the horizons and set the lag. A round is the steps between two cutoffs."""
        engine, frame, spec = self.engine, rows.frame, rows.spec
        columns = dict(rows.columns)
        frame = frame.with_columns(nw.col("ds").rank("dense").over(*_WINDOW).cast(nw.Int64).alias(HORIZON))
        frame = frame.with_columns(size=nw.col(HORIZON).max().over(*_WINDOW))
        sizes = engine.collect(frame.select(least=nw.col("size").min(), most=nw.col("size").max()))
        shortest, longest = (column[0].as_py() or 1 for column in sizes.columns)
        if shortest < longest:
            frame = self._renumbered(engine, frame, longest)

        following = nw.col(CUTOFF).shift(-1).over("series", order_by=CUTOFF).alias("following")
        windows = frame.select(*_WINDOW).unique().with_columns(following)
        reached = engine.join(frame, windows, _WINDOW, "inner").filter(nw.col("ds") <= nw.col("following"))
        # A window that lacks the row at the next cutoff does not show how far that is.
        informative = reached.filter((nw.col("size") == longest) | (nw.col("ds") == nw.col("following")))
        steps = informative.group_by(*_WINDOW).agg(nw.col(HORIZON).max())
        step = engine.collect(steps.select(nw.col(HORIZON).min()))[0][0].as_py() or 1
        if HORIZON in spec.by:
            key = key_name(spec.by.index(HORIZON))
            frame = frame.with_columns(nw.col(HORIZON).alias(key))
            columns[key] = InputColumn(HORIZON, ReadAs.KEY, Role.KEY)
        # A horizon is counted in its whole window, so `since` and `until` come only now.
        frame = within_limits(engine, frame.drop(HORIZON, "size"), spec)
        return Rows(frame, columns, with_horizon_lag(spec, longest, lag_step=step)).without(Role.HELPER)

    def _renumbered(self, engine: Engine, frame: Frame, longest: int) -> Frame:
        """Give each row of a short window the horizon that whole windows have as long after their cutoffs."""
        is_whole = nw.col("size") == longest
        timed = frame.drop_nulls([CUTOFF, "ds"])
        whole = engine.collect(timed.filter(is_whole).select(CUTOFF, "ds", HORIZON).unique())
        short = engine.collect(timed.filter(~is_whole).select(CUTOFF, "ds").unique())
        found = pl.DataFrame(short).with_columns(by_time=_horizons_by_time(whole, short))
        frame = engine.join(frame, engine.small_frame(found), [CUTOFF, "ds"], "left")
        is_moved = (~is_whole & (nw.col("by_time") > nw.col(HORIZON))).fill_null(False)
        if moved := engine.count(frame.filter(is_moved)):
            self.notes.append(
                f"Some windows lack rows, so the horizon of {counted(moved, 'later row')} follows from the "
                "time since the cutoff."
            )
        horizon = nw.when(is_moved).then(nw.col("by_time")).otherwise(nw.col(HORIZON))
        return frame.with_columns(horizon.alias(HORIZON)).drop("by_time")


def _timings(pairs: pa.Table) -> pl.DataFrame:
    is_dated = is_instant(pairs["ds"].type)
    start, end = (
        ticks(pairs[name]) if is_dated else numbers(pairs[name]).astype(np.float64) for name in (CUTOFF, "ds")
    )
    weekday = start // TICKS_A_DAY % 7 if is_dated else np.zeros(len(start))
    return pl.DataFrame({"start": start, "elapsed": end - start, "weekday": weekday})


def _horizons_by_time(whole: pa.Table, short: pa.Table) -> pl.Series:
    """Find the horizons of the `short` windows' rows from those of the `whole` windows.

    Match by the same dates; else by the cutoff's weekday, as business days need; else by the nearest span.
    """
    known = _timings(whole).with_columns(pl.Series(HORIZON, whole[HORIZON]))
    wanted = _timings(short)
    candidates = []
    for key in (["start", "elapsed"], ["weekday", "elapsed"]):
        usual = known.group_by(key).agg(pl.col(HORIZON).mode().max())
        candidates.append(wanted.join(usual, key, "left", maintain_order="left")[HORIZON])
    spans = known.group_by(HORIZON).agg(pl.col("elapsed").median()).sort(HORIZON)
    elapsed, typical = wanted["elapsed"].to_numpy(), spans["elapsed"].to_numpy()
    nearest = np.searchsorted((typical[1:] + typical[:-1]) / 2, elapsed)
    # Beyond the longest window, the series has another frequency.
    is_in_reach = elapsed <= 1.1 * known["elapsed"].to_numpy().max()
    candidates.append(pl.Series(np.where(is_in_reach, spans[HORIZON].to_numpy()[nearest], 0)))
    return pl.select(pl.coalesce(candidates).cast(pl.Int64)).to_series()


LAYOUT = NixtlaLayout
