"""A horizon's lag counts the windows that start before its outcome is known.

That takes the length of a step, which the table does not state. But windows start a whole number of steps
apart, and those that overlap share actuals. So the step is the longest one that the actuals do not refute.
A step that is too long only costs power.
"""

from __future__ import annotations

from typing import NamedTuple

import narwhals as nw
import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import MODEL, OUTCOME, TICKS_A_DAY, is_instant, numbers, ticks
from savi_spark.sources.layouts.mmf.columns import RUN_DATE
from savi_spark.sources.layouts.mmf.windows import ROUNDING, Windows, length_of
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.errors import counted

_WINDOWS_SAMPLED = 5_000
# Months, and days on which the clocks change, differ in length by less than this share.
_SLACK = 0.15
_MONTH = 365.25 / 12 * TICKS_A_DAY
_UNITS = {"month": _MONTH, "week": 7 * TICKS_A_DAY, "day": TICKS_A_DAY, "hour": TICKS_A_DAY / 24}


class WindowLags(NamedTuple):
    by_horizon: dict[float, int]
    note: str
    # Whether the actuals have shown the step. Otherwise the lags are only upper bounds.
    are_exact: bool = False


class _Pairs(NamedTuple):
    """Each pair is two successive windows of one series and model, which start `gaps` apart."""

    gaps: Floats
    earlier: Floats
    later: Floats
    # Within a run no actual was revised, so only such a pair can refute a step.
    is_of_one_run: Bools


class _Support(NamedTuple):
    """Under some step, the actuals of so many pairs agree, differ, and differ although they share a run."""

    agreeing: int
    differing: int
    refuting: int


def _moments(column: pa.ChunkedArray) -> Floats:
    return (ticks(column) if is_instant(column.type) else numbers(column)).astype(np.float64)


def _pairs(engine: Engine, windows: Windows, timed: Frame) -> _Pairs:
    """Pair the windows of the first few series, within each run and across runs."""
    track = [*windows.series, MODEL]
    rows = timed.filter(length_of(OUTCOME) > 1).select(*track, RUN_DATE, "t0", OUTCOME)
    table = engine.collect(rows.sort(*track, "t0", RUN_DATE).head(_WINDOWS_SAMPLED))
    sample = pl.DataFrame(table).with_row_index("row").with_columns(t0=_moments(table["t0"]))
    positions = pl.int_range(windows.longest, eager=True).to_list()
    padded = sample[OUTCOME].list.gather(positions, null_on_oob=True)
    actuals = padded.list.to_array(windows.longest).to_numpy().reshape(-1, windows.longest)
    followed = [
        sample.select("row", following=pl.col("row").shift(-1).over(key))
        for key in (track, [*track, RUN_DATE])
    ]
    earlier, later = pl.concat(followed).drop_nulls().unique().to_numpy().T
    starts, runs = sample["t0"].to_numpy(), _moments(table[RUN_DATE])
    is_apart = starts[later] > starts[earlier]
    earlier, later = earlier[is_apart], later[is_apart]
    return _Pairs(
        starts[later] - starts[earlier], actuals[earlier], actuals[later], runs[earlier] == runs[later]
    )


def _support(pairs: _Pairs, step: float) -> _Support:
    agreeing = differing = refuting = 0
    shifts, length = np.round(pairs.gaps / step), pairs.earlier.shape[1]
    for shift in np.unique(shifts[(shifts > 0) & (shifts < length)]).astype(int):
        chosen = shifts == shift
        ends, starts = pairs.earlier[chosen, shift:], pairs.later[chosen, :-shift]
        differs = (np.abs(ends - starts) > ROUNDING * np.abs(ends)).any(axis=1)
        # A steady stretch, as of no sales, agrees under any step.
        varies = (np.abs(np.diff(ends + starts, axis=1)) > 0).any(axis=1)
        agreeing += int((varies & ~differs).sum())
        differing += int(differs.sum())
        refuting += int((differs & pairs.is_of_one_run[chosen]).sum())
    return _Support(agreeing, differing, refuting)


def _step(pairs: _Pairs, stride: float, longest: int, *, is_dated: bool) -> tuple[float, _Support]:
    """Find the step among the whole parts of the stride. At the shortest of them, no windows overlap."""
    steps = [stride / parts for parts in range(1, longest + 1)]
    if is_dated:
        steps = [_MONTH if 28 <= step / TICKS_A_DAY <= 31 else step for step in steps]
    possible = [(step, _support(pairs, step)) for step in steps]
    possible = [(step, own) for step, own in possible if own.refuting <= own.agreeing] or possible[-1:]
    longest_support = possible[0][1]
    # Where each run has one window nothing is refuted, but a shorter step may be plainly borne out.
    borne_out = [(step, own) for step, own in possible if own.agreeing > own.differing]
    is_contradicted = longest_support.differing > longest_support.agreeing
    return borne_out[0] if borne_out and is_contradicted else possible[0]


def _spelled(step: float, *, is_dated: bool) -> str:
    for unit, length in _UNITS.items() if is_dated else ():
        if (count := round(step / length)) and np.isclose(step, count * length):
            return counted(count, unit)
    return f"{step / TICKS_A_DAY:.3g} days" if is_dated else f"{step:g}"


def window_lags(engine: Engine, windows: Windows) -> WindowLags:
    timed = windows.latest.drop_nulls("t0")
    horizons = np.arange(1, windows.longest + 1)
    following = nw.col("t0").shift(-1).over(*windows.series, order_by="t0")
    successive = timed.select(*windows.series, "t0").unique().with_columns(following=following)
    table = engine.collect(successive.select("t0", "following").unique())
    is_dated, starts, table = (
        is_instant(table["t0"].type),
        np.unique(_moments(table["t0"])),
        table.drop_null(),
    )
    gaps = _moments(table["following"]) - _moments(table["t0"])
    if not len(gaps):  # Each series has one window, so nothing tells the step.
        note = "No series has two windows, so the lag takes all windows to overlap."
        return WindowLags(dict.fromkeys(horizons.tolist(), max(len(starts), 1)), note)

    stride = float(np.quantile(gaps[gaps <= (1 + _SLACK) * gaps.min()], 0.5, method="higher"))
    step, support = _step(_pairs(engine, windows, timed), stride, windows.longest, is_dated=is_dated)
    reaches = (horizons - _SLACK) * step
    lags = np.array([(starts.searchsorted(starts + own) - np.arange(len(starts))).max() for own in reaches])
    if windows.keeps_series_apart:  # Other series' windows are then no rounds of a group.
        lags = np.minimum(lags, np.ceil(reaches / gaps.min()).astype(int))
    if support.refuting:  # The steps are uneven, as business days are. Each window starts at least one later.
        lags = np.maximum(lags, horizons)
    length = _spelled(step, is_dated=is_dated)
    if lags.max() == 1:
        note = "The windows do not overlap, so the lag is 1."
    elif support.agreeing:
        note = f"The windows overlap, and their actuals show a step of {length}. The lag follows from that."
    else:
        note = (
            f"The actuals do not show how long a step is, so the lag allows for the longest possible, "
            f"{length}. If windows start several steps apart, give that number as --lag-step."
        )
    return WindowLags(dict(zip(horizons.tolist(), lags.tolist(), strict=True)), note, support.agreeing > 0)
