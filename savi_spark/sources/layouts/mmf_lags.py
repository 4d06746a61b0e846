"""The lags of Many Model Forecasting's horizons are found from the overlap of its backtest windows.

A horizon's lag counts the windows that start before its outcome is known. That takes the length of a step,
which the table does not state. But windows start a whole number of steps apart, and those that overlap share
actuals. So the step is the longest one that the actuals do not refute. One that is too long only costs power.

Where steps are uneven, as trading days are, no length fits them. The starts are then measured in steps, by
the shifts at which successive windows' actuals agree, which needs no calendar. Wherever the actuals leave a
shift in doubt, the least one counts, since that gives the longest lag.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import narwhals as nw
import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import TICKS_A_DAY, is_instant, numbers, ticks
from savi_spark.folding.canonical import MODEL, OUTCOME
from savi_spark.sources.lag_counting import count_lag, steady_lag
from savi_spark.sources.layouts.mmf_windows import ROUNDING, RUN_DATE, Windows, length_of
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import counted

_WINDOWS_SAMPLED = 5_000
# Months, and days on which the clocks change, differ in length by less than this share.
_SLACK = 0.15
_MONTH = 365.25 / 12 * TICKS_A_DAY
_UNITS = {"month": _MONTH, "week": 7 * TICKS_A_DAY, "day": TICKS_A_DAY, "hour": TICKS_A_DAY / 24}
_NO_OVERLAP = "The windows do not overlap, so the lag is 1."
_REMEDY = "If windows start several steps apart, give that number as --lag-step."
# Two stretches of at least so many actuals are one stretch, revised, if their differences add up to less than
# this share of the changes from one actual to the next.
_LEAST_REVISED, _REVISION = 4, 0.1

# A link leads from one start to a later one. Each is given by its position among all the starts.
Link: TypeAlias = tuple[int, int]


class Pairs(NamedTuple):
    """Each pair is two successive windows of one series and model, with their starts and their actuals."""

    earlier_starts: Floats
    later_starts: Floats
    earlier: Floats
    later: Floats
    # Only such a pair can refute a shift, since a later run may have other actuals altogether.
    is_of_one_run: Bools

    @property
    def gaps(self) -> Floats:
        return self.later_starts - self.earlier_starts

    def differences(self, shift: int) -> Floats:
        """Give the differences of the actuals that each pair shares at a shift, without rounding errors."""
        ends = self.earlier[:, shift:]
        sizes = np.abs(ends - self.later[:, :-shift])
        return np.where(sizes <= ROUNDING * np.abs(ends), 0.0, sizes)


def _occurs_once(rows: Floats) -> Bools:
    order = np.argsort(rows, axis=1)
    is_new = np.diff(np.take_along_axis(rows, order, axis=1), axis=1, prepend=-np.inf, append=np.inf) != 0
    once = np.empty(rows.shape, dtype=bool)
    np.put_along_axis(once, order, is_new[:, :-1] & is_new[:, 1:], axis=1)
    return once


class Shifts:
    """A shift is the number of steps from one window's start to another's, which their shared actuals show.

    Each pair is shifted by `least` steps or more, where the windows' length stands for no overlap. That shift
    `is_shown` if distinctive actuals agree at it, and it `is_certain` if no other overlap fits.
    """

    def __init__(self, pairs: Pairs) -> None:
        self._pairs = pairs
        count, length = pairs.earlier.shape
        shown, unrefuted = np.zeros((count, length), dtype=bool), np.ones((count, length), dtype=bool)
        is_distinctive, changes = _occurs_once(pairs.earlier), np.abs(np.diff(pairs.earlier, axis=1))
        for shift in range(1, length):
            differences = pairs.differences(shift)
            agreeing, differing = (differences == 0).sum(axis=1), (differences > 0).sum(axis=1)
            marks = ((differences == 0) & is_distinctive[:, shift:]).sum(axis=1)
            is_near = np.nansum(differences, axis=1) < _REVISION * np.nansum(changes[:, shift:], axis=1)
            is_revised = is_near & (differing >= _LEAST_REVISED)
            shown[:, shift - 1] = ((marks > 1) & (agreeing > differing)) | is_revised
            unrefuted[:, shift - 1] = differing == 0
        possible = shown | unrefuted
        self.least: Ints = possible.argmax(axis=1) + 1
        self.is_shown: Bools = shown[np.arange(count), self.least - 1]
        self.is_certain: Bools = possible[:, :-1].sum(axis=1) <= 1
        # Where most windows overlap, those that are no further apart and seem not to may have been revised.
        mostly_overlap = 2 * self.is_shown.sum() > count
        widest = pairs.gaps[self.is_shown & self.is_certain].max(initial=0)
        may_be_revised = mostly_overlap & (self.least == length) & (pairs.gaps <= widest)
        self._is_usable = self.is_shown | (pairs.is_of_one_run & ~may_be_revised)

    def by_link(self, starts: Floats) -> tuple[dict[Link, int], set[Link]]:
        """Give the least shift of each link that has a usable pair, and the links where it is certain.

        A series that leaves the shift in doubt, as one without sales does, gives way to those that do not.
        """
        pairs = pl.DataFrame(
            {
                "first": starts.searchsorted(self._pairs.earlier_starts),
                "second": starts.searchsorted(self._pairs.later_starts),
                "least": self.least,
                "is_certain": self.is_certain,
            }
        ).filter(self._is_usable)
        certain = pl.col("least").filter("is_certain").min()
        links = pairs.group_by("first", "second").agg(
            certain.fill_null(pl.col("least").min()), pl.col("is_certain").any()
        )
        least = {(first, second): shift for first, second, shift, _ in links.rows()}
        return least, set(links.filter("is_certain").select("first", "second").rows())


def _lags_of_shifts(shifts: Mapping[Link, int], starts: int, longest: int) -> Ints:
    """Count, for each horizon, the most windows that may start within that many steps.

    Two starts are at least as far apart as any chain of links between them adds up to.
    """
    by_span = {1: np.zeros(starts)}
    for (first, second), shift in shifts.items():
        by_span.setdefault(second - first, np.zeros(starts))[first] = shift
    # Entry k has the least number of steps from each start to the kth after it.
    distances = [np.zeros(starts)]
    while (ahead := len(distances)) < starts and distances[-1].min() < longest:
        chains = [
            distances[ahead - span][: starts - ahead] + last_links[ahead - span : starts - span]
            for span, last_links in by_span.items()
            if span <= ahead
        ]
        distances.append(np.max(chains, axis=0))
    # No windows can be closer together than these, whose starts are counted in steps.
    return _lags_of_starts(np.array([ahead.min() for ahead in distances]), np.arange(1, longest + 1))


def _lags_of_starts(starts: Floats, waits: Iterable[float]) -> Ints:
    """Count the lag for each wait, where each window is issued at its start and known so long after."""
    rounds = np.arange(len(starts))
    return np.array([count_lag(rounds, issued=starts, known=starts + wait) for wait in waits])


class WindowLags(NamedTuple):
    by_horizon: dict[float, int]
    note: str
    # The lags that the actuals prove to be needed. Those in `by_horizon` may be larger, to be safe.
    shown: dict[float, int]


class _Support(NamedTuple):
    """For one length of a step, this counts the pairs whose actuals agree, differ, or differ in one run."""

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
        shifted = Pairs._make(field[chosen] for field in pairs)
        ends, starts = shifted.earlier[:, shift:], shifted.later[:, :-shift]
        differs = (shifted.differences(shift) > 0).any(axis=1)
        # A steady stretch, as of no sales, agrees under any step.
        varies = (np.abs(np.diff(ends + starts, axis=1)) > 0).any(axis=1)
        agreeing += int((varies & ~differs).sum())
        differing += int(differs.sum())
        refuting += int((differs & shifted.is_of_one_run).sum())
    return _Support(agreeing, differing, refuting)


def _step(pairs: Pairs, stride: float, longest: int, *, is_dated: bool) -> tuple[float, _Support]:
    """Find the step, which divides the stride between windows. At the shortest one tried, none overlap."""
    steps = [stride / parts for parts in range(1, longest + 1)]
    if is_dated:
        steps = [_MONTH if 28 <= step / TICKS_A_DAY <= 31 else step for step in steps]
    possible = [(step, _support(pairs, step)) for step in steps]
    possible = [(step, found) for step, found in possible if found.refuting <= found.agreeing] or possible[
        -1:
    ]
    longest_support = possible[0][1]
    # Where each run has one window nothing is refuted, but a shorter step may be plainly borne out.
    borne_out = [(step, found) for step, found in possible if found.agreeing > found.differing]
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
        """Count the lags where a step has one length, which `length` spells out."""
        waits = (self._horizons - _SLACK) * step
        lags = _lags_of_starts(self._starts, waits)
        if self._windows.keeps_series_apart:  # Other series' windows are then no rounds of a group.
            lags = np.minimum(lags, [steady_lag(wait, self._gaps.min()) for wait in waits])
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
        lags = _lags_of_shifts(shifts, len(self._starts), self._windows.longest)
        if self._windows.keeps_series_apart:
            least = min(shifts[link] for link in self._links)
            return np.minimum(lags, [steady_lag(horizon, least) for horizon in self._horizons.tolist()])
        return lags

    def by_shifts(self) -> WindowLags:
        """Count the lags without a calendar. A link whose shift is unknown is taken to be one step long."""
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
    """Count the lag of each horizon, by the calendar if the steps are even, and else by the shifts."""
    timed = windows.latest.drop_nulls("t0")
    following = nw.col("t0").shift(-1).over(*windows.series, order_by="t0")
    successive = timed.select(*windows.series, "t0").unique().with_columns(following=following)
    table = engine.collect(successive.select("t0", "following").unique())
    is_dated, starts = is_instant(table["t0"].type), np.unique(_moments(table["t0"]))
    firsts, seconds = (starts.searchsorted(_moments(column)).tolist() for column in table.drop_null().columns)
    if not firsts:  # Each series has one window, so nothing tells the step.
        note = "No series has two windows, so the lag takes all windows to overlap."
        return WindowLags(_by_horizon(np.full(windows.longest, max(len(starts), 1))), note, {})

    pairs = _pairs(engine, windows, timed)
    spacing = _Spacing(windows, starts, list(zip(firsts, seconds, strict=True)), pairs)
    step, support = _step(pairs, spacing.stride, windows.longest, is_dated=is_dated)
    if support.refuting or not spacing.is_even(step):
        return spacing.by_shifts()
    return spacing.by_calendar(step, support, _spelled(step, is_dated=is_dated))
