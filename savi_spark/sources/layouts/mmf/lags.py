"""A horizon's lag counts the windows that start before its outcome is known.

That takes the length of a step, which the table does not state. But windows start a whole number of steps
apart, and those that overlap share actuals. So the step is the longest one that the actuals do not refute.
A step that is too long only costs power. Where steps may be uneven, as trading days are, no length fits
them, and the lag is counted from the shifts between the windows.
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
from savi_spark.sources.layouts.mmf.shifts import Link, Pairs, Shifts, counted_lags
from savi_spark.sources.layouts.mmf.windows import Windows, length_of
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.errors import counted

_WINDOWS_SAMPLED = 5_000
# Months, and days on which the clocks change, differ in length by less than this share.
_SLACK = 0.15
_MONTH = 365.25 / 12 * TICKS_A_DAY
_UNITS = {"month": _MONTH, "week": 7 * TICKS_A_DAY, "day": TICKS_A_DAY, "hour": TICKS_A_DAY / 24}
_NO_OVERLAP = "The windows do not overlap, so the lag is 1."
_REMEDY = "If windows start several steps apart, give that number as --lag-step."


class WindowLags(NamedTuple):
    by_horizon: dict[float, int]
    note: str
    # The actuals show that the lags are at least these. Otherwise `by_horizon` has only upper bounds.
    shown: dict[float, int]


class _Support(NamedTuple):
    """Under some step, the actuals of so many pairs agree, differ, and differ although they share a run."""

    agreeing: int
    differing: int
    refuting: int


def _moments(column: pa.ChunkedArray) -> Floats:
    return (ticks(column) if is_instant(column.type) else numbers(column)).astype(np.float64)


def _pairs(engine: Engine, windows: Windows, timed: Frame) -> Pairs:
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
    return Pairs(
        starts[earlier], starts[later], actuals[earlier], actuals[later], runs[earlier] == runs[later]
    )


def _support(pairs: Pairs, step: float) -> _Support:
    agreeing = differing = refuting = 0
    shifts, length = np.round(pairs.gaps / step), pairs.earlier.shape[1]
    for shift in np.unique(shifts[(shifts > 0) & (shifts < length)]).astype(int):
        chosen = shifts == shift
        own = Pairs._make(field[chosen] for field in pairs)
        ends, starts = own.earlier[:, shift:], own.later[:, :-shift]
        differs = (own.differences(shift) > 0).any(axis=1)
        # A steady stretch, as of no sales, agrees under any step.
        varies = (np.abs(np.diff(ends + starts, axis=1)) > 0).any(axis=1)
        agreeing += int((varies & ~differs).sum())
        differing += int(differs.sum())
        refuting += int((differs & own.is_of_one_run).sum())
    return _Support(agreeing, differing, refuting)


def _step(pairs: Pairs, stride: float, longest: int, *, is_dated: bool) -> tuple[float, _Support]:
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


def _by_horizon(lags: Ints) -> dict[float, int]:
    return dict(enumerate(lags.tolist(), 1))


class _Spacing:
    """The windows begin at `starts`. The `links` join those that follow each other in some series."""

    def __init__(self, windows: Windows, starts: Floats, links: list[Link], pairs: Pairs) -> None:
        self._windows, self._starts, self._links, self._pairs = windows, starts, links, pairs
        self._horizons = np.arange(1, windows.longest + 1)
        self._gaps = gaps = np.array([starts[second] - starts[first] for first, second in links])
        self._usual_gap = (1 + _SLACK) * gaps.min()
        self.stride = float(np.quantile(gaps[gaps <= self._usual_gap], 0.5, method="higher"))
        self._shifts = Shifts(pairs)
        self._least, self._certain = self._shifts.by_link(starts)

    def is_even(self, step: float) -> bool:
        """Tell whether the windows are as many steps apart as the calendar says.

        A gap that is longer than usual may be a weekend, so the actuals must bear it out. Between runs
        they cannot, and there a gap of a whole window is taken for a pause.
        """
        longest, shifts = self._windows.longest, self._shifts
        is_nearer = shifts.is_shown & (shifts.least < np.round(self._pairs.gaps / step))
        if 2 * is_nearer.sum() > len(is_nearer):
            return False
        unknown = longest if self._certain else 1
        for first, second in {*self._links, *self._least}:
            gap = self._starts[second] - self._starts[first]
            expected = min(round(gap / step), longest)
            least = self._least.get((first, second), unknown if expected == longest else 1)
            if gap > self._usual_gap and least < expected:
                return False
        return True

    def by_calendar(self, step: float, support: _Support, length: str) -> WindowLags:
        starts, reaches = self._starts, (self._horizons - _SLACK) * step
        positions = np.arange(len(starts))
        lags = np.array([(starts.searchsorted(starts + own) - positions).max() for own in reaches])
        if self._windows.keeps_series_apart:  # Other series' windows are then no rounds of a group.
            lags = np.minimum(lags, np.ceil(reaches / self._gaps.min()).astype(int))
        if lags.max() == 1:
            note = _NO_OVERLAP
        elif support.agreeing:
            note = (
                f"The windows overlap, and their actuals show a step of {length}. The lag follows from that."
            )
        else:
            note = (
                f"The actuals do not show how long a step is, so the lag allows for the longest possible, "
                f"{length}. {_REMEDY}"
            )
        return WindowLags(_by_horizon(lags), note, _by_horizon(lags) if support.agreeing else {})

    def _counted(self, shifts: dict[Link, int]) -> Ints:
        lags = counted_lags(shifts, len(self._starts), self._windows.longest)
        if self._windows.keeps_series_apart:
            return np.minimum(lags, -(-self._horizons // min(shifts[link] for link in self._links)))
        return lags

    def by_shifts(self) -> WindowLags:
        """Count the lags without a calendar. Of a link that nothing speaks of, one step is known."""
        lags = self._counted(dict.fromkeys(self._links, 1) | self._least)
        neighbours = [(first, first + 1) for first in range(len(self._starts) - 1)]
        apart = dict.fromkeys([*self._links, *neighbours], self._windows.longest)
        shown = self._counted(apart | {link: self._least[link] for link in self._certain})
        if lags.max() == 1:
            note = _NO_OVERLAP
        elif np.array_equal(lags, shown):
            note = "The windows overlap, and the lag is counted from the actuals that they share."
        else:
            note = (
                "The actuals do not show how many steps lie between all the windows, so the lag allows for "
                f"the fewest possible. {_REMEDY}"
            )
        return WindowLags(_by_horizon(lags), note, _by_horizon(shown))


def window_lags(engine: Engine, windows: Windows) -> WindowLags:
    timed = windows.latest.drop_nulls("t0")
    following = nw.col("t0").shift(-1).over(*windows.series, order_by="t0")
    successive = timed.select(*windows.series, "t0").unique().with_columns(following=following)
    table = engine.collect(successive.select("t0", "following").unique())
    is_dated, starts = is_instant(table["t0"].type), np.unique(_moments(table["t0"]))
    firsts, seconds = (starts.searchsorted(_moments(own)).tolist() for own in table.drop_null().columns)
    if not firsts:  # Each series has one window, so nothing tells the step.
        note = "No series has two windows, so the lag takes all windows to overlap."
        return WindowLags(_by_horizon(np.full(windows.longest, max(len(starts), 1))), note, {})

    pairs = _pairs(engine, windows, timed)
    spacing = _Spacing(windows, starts, list(zip(firsts, seconds, strict=True)), pairs)
    step, support = _step(pairs, spacing.stride, windows.longest, is_dated=is_dated)
    if support.refuting or not spacing.is_even(step):
        return spacing.by_shifts()
    return spacing.by_calendar(step, support, _spelled(step, is_dated=is_dated))
