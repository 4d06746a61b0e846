"""A Nixtla backtest is recognised by its columns, which give `savi init` the keys of a job."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import narwhals as nw
import polars as pl

from savi_spark.folding.columns import is_instant, ticks
from savi_spark.sources.column_names import (
    is_named_like_a_count,
    is_named_like_a_forecast,
    is_named_like_a_loss,
    is_named_like_an_outcome,
)
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.tables import Request
from savi_spark.sources.formats.text.headers import UNNAMED
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.sources.layouts.guesses import Guess, needed, paths_guess
from savi_spark.sources.layouts.horizons import HORIZON
from savi_spark.sources.layouts.layout import Source
from savi_spark.support.errors import InputError, listed

CUTOFF = "cutoff"
INTERVAL_END = re.compile(r"(?P<model>.+)-(?P<side>lo|hi)-(?P<coverage>\d+(?:\.\d+)?)")
_ALIKE = 5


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


def is_backtest(source: Source) -> bool:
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
    raw = source.table.read(Request([own.name for own in columns.values()]))
    try:
        frame = type_columns(source.engine, raw, columns, source.spec).frame
    except InputError:
        return False
    first = source.engine.collect(frame.head(10_000))
    if is_instant(first["time"].type) != is_instant(first[CUTOFF].type):
        return False
    is_ahead = ticks(first["time"]) > ticks(first[CUTOFF])
    return bool(is_ahead.all()) and _are_amounts_alike([pl.Series(first[name]) for name in values])


def _are_amounts_alike(columns: Sequence[pl.Series]) -> bool:
    """Tell whether columns are of one size, and none is a flag, so that no feature is among them."""
    values = [own.cast(pl.Float64).drop_nulls().drop_nans() for own in columns]
    if any(set(own.unique().head(3)) == {0, 1} for own in values):
        return False
    sizes = [own.abs().to_numpy().mean() for own in values if own.cast(pl.Boolean).any()]
    return bool(sizes) and max(sizes) <= _ALIKE * min(sizes)


def _outcome_of(backtest: _Backtest) -> str | None:
    """Find the outcome by its name. A renamed one must also stand where Nixtla puts it: first or last."""
    if "y" in backtest.values:
        return "y"
    ends = dict.fromkeys([backtest.values[0], backtest.values[-1]])
    named = [name for name in backtest.values if is_named_like_an_outcome(name)]
    named = named or [name for name in backtest.values if is_named_like_a_count(name)]
    return named[0] if len(named) == 1 and named[0] in ends else None


def backtest_guesses(source: Source) -> Iterator[Guess]:
    backtest = _by_names(source)
    assert backtest is not None
    reason = "it has a series, a time and a cutoff; the horizon and the lag follow from those"
    yield Guess("layout", "nixtla", reason)
    yield Guess("time", backtest.time, "its times follow the cutoffs")
    if outcome := source.spec.outcome or _outcome_of(backtest):
        yield Guess("outcome", outcome, "by its name and its place in the layout")
        yield Guess("forecasts", [name for name in backtest.values if name != outcome], "the other columns")
    else:
        candidates = sorted(backtest.values, key=is_named_like_a_forecast)
        question = f"Which column holds what happened: {listed(candidates, 12)}? The others are the models."
        yield needed("outcome", candidates[0], question)
    has_intervals = any("-lo-" in name for name in source.table.columns(Request(())))
    intervals = '; "interval:0.8" scores -lo-80 and -hi-80' if has_intervals else ""
    yield Guess("score", "absolute", f"for amounts{intervals}")
    pooling = f'backtests are short, so series are pooled; add "{backtest.series}" to tell them apart'
    yield Guess("by", [HORIZON], pooling)
    reason = 'its guarantee is exact; "long_run" is stronger, but approximate'
    cutoffs, horizons = _count_cutoffs_and_horizons(source, backtest.time)
    yield Guess("method", "adaptive", reason, rounds=cutoffs)
    yield paths_guess(groups=horizons, models=len(backtest.values) - 1, rounds=cutoffs)


def _count_cutoffs_and_horizons(source: Source, time: str) -> tuple[int, int]:
    raw = source.table.read(Request([CUTOFF, time]))
    columns = {CUTOFF: InputColumn(CUTOFF, ReadAs.TIME), "time": InputColumn(time, ReadAs.TIME)}
    frame = type_columns(source.engine, raw, columns, source.spec).frame
    horizons = source.engine.collect(frame.unique().group_by(CUTOFF).agg(nw.len()))["len"].to_pylist()
    return len(horizons), max(horizons, default=1)
