"""Nixtla's cross-validation table has a row for each series, cutoff and time, and a column for each model.

The rows of one series and cutoff are a window. The table states no horizon, so a row's is its rank in its
window, or follows from the time since the cutoff where the window lacks rows. A forecast is issued at its
cutoff and known one horizon later, so its lag follows from the fewest steps between two cutoffs. The cutoff
also serves as `issued`, by which the fold checks that lag.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import narwhals as nw
import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import TICKS_A_DAY, is_instant, numbers, ticks
from savi_spark.scores import by_name
from savi_spark.scores._quantiles import PinballSum
from savi_spark.sources.column_names import (
    is_named_like_a_count,
    is_named_like_a_forecast,
    is_named_like_a_loss,
    is_named_like_an_outcome,
)
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.formats.tables import Request, no_such_column
from savi_spark.sources.formats.text.headers import UNNAMED
from savi_spark.sources.lag_counting import HORIZON, HorizonLags, steady_lag
from savi_spark.sources.layouts.guesses import Guess, backtest_guesses, needed
from savi_spark.sources.layouts.layout import Layout, Source
from savi_spark.sources.layouts.table import SERIES_BY_POSITION, TableLayout
from savi_spark.sources.steps.periods import within_limits
from savi_spark.sources.steps.rows import Rows
from savi_spark.spec.kinds import Forecast
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, counted, listed
from savi_spark.support.notices import note

HORIZONS_BY_TIME = note(
    "horizons_by_time",
    "Some backtest windows lack rows, so later horizons follow from the time since the cutoff.",
)
CUTOFF = "cutoff"
INTERVAL_END = re.compile(r"(?P<model>.+)-(?P<side>lo|hi)-(?P<coverage>\d+(?:\.\d+)?)")
_WINDOW = ["series", CUTOFF]
# An outcome and its forecasts differ in their mean size by at most this factor.
_ALIKE = 5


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
    name = spec.score
    if ":" not in name:
        shared = sorted(
            level
            for level in {level for _, level in ends}
            if all((model.columns[0], level) in ends for model in plain)
        )
        coverages = [f"{2 * level - 1:g}" for level in shared if level > 0.5]
        if spec.score_name == "interval" and len(coverages) != 1:
            raise InputError(
                "Say which interval to score, as interval:COVERAGE. All models have: "
                f"{listed(coverages) or 'none'}."
            )
        stated = coverages if spec.score_name == "interval" else map(str, shared)
        name = f"{spec.score_name}:{','.join(stated)}"
    score = by_name(name)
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
        Forecast(model.name, tuple(column(model.columns[0], level) for level in levels))
        if model in plain
        else model
        for model in spec.inputs
    )
    return replace(spec, score=name, forecasts=tuple(forecasts))


class NixtlaLayout(TableLayout):
    """Nixtla's layout numbers a row's horizon by its rank among the rows of its series and cutoff."""

    name = "nixtla"
    rows_stand_alone = False

    @classmethod
    def open(cls, source: Source) -> Layout:
        spec = source.spec
        columns = source.table.columns(Request([CUTOFF]))
        known = [name.lower() for name in columns]
        if CUTOFF not in known:
            raise no_such_column(CUTOFF, columns)
        # Whatever the id and the time are called, Nixtla puts them just before the cutoff.
        series, time = ["unique_id", "ds", *columns[: known.index(CUTOFF)]][-2:]
        # Nixtla's names count first, then the options, and the position last.
        series = "unique_id" if "unique_id" in known else next(iter(spec.ids), series)
        time = "ds" if "ds" in known else next(iter(spec.time), time)
        notices = []
        if (series, time) != ("unique_id", "ds"):
            notices.append(
                SERIES_BY_POSITION(
                    f"Nixtla's series are taken from {series!r}, and its times from {time!r}. --ids and "
                    "--time name others."
                )
            )
        step_columns = {
            "series": InputColumn(series, ReadAs.KEY),
            CUTOFF: InputColumn(CUTOFF, ReadAs.TIME),
            "ds": InputColumn(time, ReadAs.TIME),
        }
        taken = [series, time, spec.outcome or "y", HORIZON, spec.weight, spec.where, *spec.by]
        taken += [*spec.tested_features, str(spec.score).partition(":")[2]]
        # In a wide table, `ids` only served to name the series.
        spec = replace(spec, ids=spec.ids if spec.model else ()).with_defaults(
            forecasts=models_in(columns, taken) if spec.model is None else None,
            outcome="y",
            time=time,
            by=[series, HORIZON],
            issued=CUTOFF,
            score="absolute",
        )
        return cls.of_tables(source, _with_quantile_columns(spec, columns), notices, step_columns)

    def reshape(self, rows: Rows, spec: Spec) -> Rows:
        """Number the horizons, and find their lags."""
        engine = self.engine
        rank = nw.col("ds").rank("dense").over(*_WINDOW).cast(nw.Int64)
        frame = rows.frame.with_columns(rank.alias(HORIZON))
        frame = frame.with_columns(size=nw.col(HORIZON).max().over(*_WINDOW))
        sizes = engine.collect(frame.select(least=nw.col("size").min(), most=nw.col("size").max()))
        shortest, longest = (column[0].as_py() or 1 for column in sizes.columns)
        if shortest < longest:
            frame, moved = _renumbered(engine, frame, longest)
            if moved:
                rows = rows.with_notices(
                    HORIZONS_BY_TIME(
                        f"Some windows lack rows, so the horizon of {counted(moved, 'later row')} follows "
                        "from the time since the cutoff."
                    )
                )
        stride = _least_stride(engine, frame, longest)
        # A round that pools the horizons is one step after the last, and not one stride.
        lags = HorizonLags(
            longest, {horizon: steady_lag(horizon, stride) for horizon in range(1, longest + 1)}
        )
        # A horizon is counted in its whole window, so `since` and `until` come only now.
        frame = within_limits(engine, frame.drop("size"), spec)
        return replace(rows, lags=lags).with_horizon(frame, spec.by, Role.HELPER).without(Role.HELPER)

    @classmethod
    def resembles(cls, source: Source) -> bool:
        """Tell whether times follow their cutoffs, and the rest are the numbers of an outcome and two models.

        Any other table with a cutoff is left to be guessed from a sample of its rows.
        """
        backtest = _by_names(source)
        if backtest is None or len(backtest.values) < 3 or any(map(is_named_like_a_loss, backtest.values)):
            return False
        if any(re.search("_(lower|upper)$", name) for name in backtest.values):
            return False
        offered = source.table.columns(Request(()))
        columns = {"time": InputColumn(backtest.time, ReadAs.TIME), CUTOFF: InputColumn(CUTOFF, ReadAs.TIME)}
        values = {f"value{at}": name for at, name in enumerate(backtest.values) if name in offered}
        columns |= {internal: InputColumn(name, ReadAs.NUMBER) for internal, name in values.items()}
        try:
            frame = source.typed_rows(columns)
        except InputError:
            return False
        first = source.engine.collect(frame.head(10_000))
        if is_instant(first["time"].type) != is_instant(first[CUTOFF].type):
            return False
        is_ahead = ticks(first["time"]) > ticks(first[CUTOFF])
        return bool(is_ahead.all()) and _are_amounts_alike([pl.Series(first[name]) for name in values])

    @classmethod
    def guesses(cls, source: Source) -> Iterator[Guess]:
        backtest = _by_names(source)
        assert backtest is not None
        reason = "it has a series, a time and a cutoff; the horizon and the lag follow from those"
        yield Guess("layout", "nixtla", reason)
        yield Guess("time", backtest.time, "its times follow the cutoffs")
        if outcome := source.spec.outcome or _outcome_of(backtest):
            yield Guess("outcome", outcome, "by its name and its place in the layout")
            yield Guess(
                "forecasts", [name for name in backtest.values if name != outcome], "the other columns"
            )
        else:
            candidates = sorted(backtest.values, key=is_named_like_a_forecast)
            question = (
                f"Which column holds what happened: {listed(candidates, 12)}? The others are the models."
            )
            yield needed("outcome", candidates[0], question)
        has_intervals = any("-lo-" in name for name in source.table.columns(Request(())))
        intervals = '; "interval:0.8" scores -lo-80 and -hi-80' if has_intervals else ""
        yield Guess("score", "absolute", f"for amounts{intervals}")
        times = {CUTOFF: InputColumn(CUTOFF, ReadAs.TIME), "time": InputColumn(backtest.time, ReadAs.TIME)}
        windows = source.typed_rows(times).unique().group_by(CUTOFF).agg(nw.len())
        sizes = source.engine.collect(windows)["len"].to_pylist()
        yield from backtest_guesses(
            backtest.series,
            windows=len(sizes),
            horizons=max(sizes, default=1),
            models=len(backtest.values) - 1,
        )


def _least_stride(engine: Engine, frame: Frame, longest: int) -> int:
    """Count the fewest steps from a series' cutoff to its next one."""
    following = nw.col(CUTOFF).shift(-1).over("series", order_by=CUTOFF).alias("following")
    windows = frame.select(*_WINDOW).unique().with_columns(following)
    reached = engine.join(frame, windows, _WINDOW, "inner").filter(nw.col("ds") <= nw.col("following"))
    # A window that lacks the row at the next cutoff does not show how far that is.
    informative = reached.filter((nw.col("size") == longest) | (nw.col("ds") == nw.col("following")))
    strides = informative.group_by(*_WINDOW).agg(nw.col(HORIZON).max())
    return engine.collect(strides.select(nw.col(HORIZON).min()))[0][0].as_py() or 1


def _renumbered(engine: Engine, frame: Frame, longest: int) -> tuple[Frame, int]:
    """Give each row of a short window the horizon that whole windows have as long after their cutoffs.

    Count the rows whose horizon this changes.
    """
    is_whole = nw.col("size") == longest
    timed = frame.drop_nulls([CUTOFF, "ds"])
    whole = engine.collect(timed.filter(is_whole).select(CUTOFF, "ds", HORIZON).unique())
    short = engine.collect(timed.filter(~is_whole).select(CUTOFF, "ds").unique())
    found = pl.DataFrame(short).with_columns(by_time=_horizons_by_time(whole, short))
    frame = engine.join(frame, engine.small_frame(found), [CUTOFF, "ds"], "left")
    is_moved = (~is_whole & (nw.col("by_time") > nw.col(HORIZON))).fill_null(False)
    horizon = nw.when(is_moved).then(nw.col("by_time")).otherwise(nw.col(HORIZON))
    return frame.with_columns(horizon.alias(HORIZON)).drop("by_time"), engine.count(frame.filter(is_moved))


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


def _is_saved_index(name: str) -> bool:
    return name in ("", "index") or name.startswith((UNNAMED, "__"))


def models_in(columns: Sequence[str], taken: Sequence[str | None]) -> list[str]:
    """List the models that the columns name, leaving out those `taken` and any index that was saved along.

    Such an index has no name, or one of pandas'. An interval's -lo- and -hi- columns count as their model.
    """
    rest = [name for name in columns if name not in (*taken, CUTOFF) and not _is_saved_index(name)]
    models = (match["model"] if (match := INTERVAL_END.fullmatch(name)) else name for name in rest)
    return list(dict.fromkeys(models))


class _Backtest(NamedTuple):
    series: str
    time: str
    # These are the outcome and the models.
    values: list[str]


def _by_names(source: Source) -> _Backtest | None:
    """Tell the columns apart by Nixtla's names, or else by its order: the series, the time, the cutoff."""
    columns = [name for name in source.table.columns(Request(())) if not _is_saved_index(name)]
    if {"unique_id", "ds", CUTOFF} <= set(columns):
        series, time = "unique_id", "ds"
    elif CUTOFF in columns[2:3]:
        series, time = columns[:2]
    else:
        return None
    return _Backtest(series, time, models_in(columns, [series, time, HORIZON]))


def _are_amounts_alike(columns: Sequence[pl.Series]) -> bool:
    """Tell whether columns are of one size, and none is a flag, so that no feature is among them."""
    values = [column.cast(pl.Float64).drop_nulls().drop_nans() for column in columns]
    if any(set(column.unique().head(3)) == {0, 1} for column in values):
        return False
    sizes = [column.abs().to_numpy().mean() for column in values if column.cast(pl.Boolean).any()]
    return bool(sizes) and max(sizes) <= _ALIKE * min(sizes)


def _outcome_of(backtest: _Backtest) -> str | None:
    """Find the outcome by its name. A renamed one must also stand where Nixtla puts it: first or last."""
    if "y" in backtest.values:
        return "y"
    ends = dict.fromkeys([backtest.values[0], backtest.values[-1]])
    named = [name for name in backtest.values if is_named_like_an_outcome(name)]
    named = named or [name for name in backtest.values if is_named_like_a_count(name)]
    return named[0] if len(named) == 1 and named[0] in ends else None


LAYOUT = NixtlaLayout
