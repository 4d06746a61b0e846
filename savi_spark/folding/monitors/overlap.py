"""Where outcomes overlap, each difference of losses is correlated with the one before.

Hourly forecasts of the next day's total are an example. They need a lag of 24, and at a lag of 1 they give
false discoveries. So while no lag is stated, each comparison keeps the sums for that correlation, and those
with a winner are looked at in the end.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from savi_spark.folding.arrow_values import spelled
from savi_spark.folding.counts import Counts, Summary
from savi_spark.folding.monitors.claims import has_winner
from savi_spark.folding.monitors.monitor import Context, Monitor, Results, Rounds
from savi_spark.folding.plan import Plan, is_lag_unexamined
from savi_spark.folding.states import StateArray, StateArrays
from savi_spark.scores._base import X
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import summing
from savi_spark.support.notices import Notice, warning

OVERLAP = warning(
    "outcomes_overlap",
    "Each round's difference of losses follows the one before, as it does when outcomes overlap.",
    "State `--lag`, or name the issue times with `--issued`. `--lag 1` says that they do not overlap.",
)
IF_LAG_IS_ONE = "If each outcome really is known before the next forecast is made, pass --lag 1."

_SUCCESSIONS = "successions"
# A correlation r over n rounds is a sign of overlap if r and r sqrt(n) are above these.
_LEAST_CORRELATION, _LEAST_SIGNIFICANCE = 0.3, 4.0
# Chance gives that sign to far fewer comparisons than this share.
_SHARE_BY_CHANCE = 0.001


class Succession(Fields):
    """These are sums over the usable rounds of d, which is x less the `first` x, so that nothing cancels."""

    rounds: float
    first: float
    previous: float
    total: float
    squares: float
    products: float  # Each d is multiplied by the one before.


_DTYPE = Succession.dtype


@summing
def _sum_successions(values: Floats, closed: Segments, states: Floats) -> None:
    """Add each segment's rounds to its group's states."""
    for k in range(len(closed.slots)):
        for pair in range(len(values) if closed.stops[k] > closed.starts[k] else 0):
            state: Succession = states[closed.slots[k], pair].view(_DTYPE)[0]
            x = values[pair, X, closed.starts[k] : closed.stops[k]]
            # Most often every round is usable. So the sums are first tried in a loop that vectorises.
            first = state.first if state.rounds else x[0]
            d = x[0] - first
            count, total, squares, products = len(x), d, d * d, d * state.previous
            later = x[1:]
            for i in range(len(later)):
                d = later[i] - first
                total += d
                squares += d * d
                products += d * (x[i] - first)
            previous = x[-1] - first
            if math.isnan(total):
                count, total, squares, products = 0, 0.0, 0.0, 0.0
                first, previous = state.first, state.previous
                for i in range(len(x)):
                    if not math.isnan(x[i]):
                        first = first if state.rounds + count else x[i]
                        d = x[i] - first
                        count += 1
                        total += d
                        squares += d * d
                        products += d * previous
                        previous = d
            state.rounds += count
            state.first, state.previous = first, previous
            state.total += total
            state.squares += squares
            state.products += products


def _correlations(states: Floats) -> Floats:
    """Give each state's correlation of x with the x before, or NaN where x has not varied."""
    sums = Succession.of(states)
    steps, last = sums["rounds"] - 1, sums["previous"]
    # The first d is 0, so the sums over all rounds are also those over the later round of each step.
    later, earlier = sums["total"], sums["total"] - last
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread_later = np.sqrt(sums["squares"] - later**2 / steps)
        spread_earlier = np.sqrt(sums["squares"] - last**2 - earlier**2 / steps)
        found = (sums["products"] - later * earlier / steps) / (spread_later * spread_earlier)
    return np.where(np.abs(found) <= 1 + 1e-9, found, np.nan)


@dataclass(frozen=True)
class Overlaps(Summary):
    """Of the comparisons that have a winner, `flagged` show overlap. `example` names the most correlated."""

    winners: int = 0
    flagged: int = 0
    correlation: float = 0.0
    example: str = ""

    def merged(self, other: Overlaps) -> Overlaps:
        strongest = min(self, other, key=lambda part: (-part.correlation, part.example))
        return replace(strongest, winners=self.winners + other.winners, flagged=self.flagged + other.flagged)


class Overlap(Monitor):
    @classmethod
    def applies(cls, plan: Plan) -> bool:
        """A stored job may state a lag of 1 at any time, which must not change the arrays of its state."""
        return not plan.is_calibration and plan.spec.lag in (None, 1) and not plan.spec.lag_offset

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        return {_SUCCESSIONS: StateArray.by_pair(plan, Succession.width)}

    def add_rounds(self, closed: Rounds) -> None:
        _sum_successions(closed.values, closed.segments, self.state[_SUCCESSIONS])

    def summarise(self, results: Results) -> Overlaps:
        spec, is_won = self.plan.spec, has_winner(self.plan, results)
        groups, pairs = results.pair_groups[is_won], results.pairs[is_won]
        states = self.state[_SUCCESSIONS][groups, pairs]
        correlations = _correlations(states)
        significance = correlations * np.sqrt(Succession.of(states)["rounds"])
        flagged = np.flatnonzero((correlations > _LEAST_CORRELATION) & (significance > _LEAST_SIGNIFICANCE))
        if not len(flagged):
            return Overlaps(winners=len(groups))
        found = correlations[flagged].round(9)
        strongest = flagged[found.argmax()]
        place = self.groups.place(groups[strongest], spec.by)
        a, b = (spelled(spec.models[model]) for model in self.plan.question.pairs[pairs[strongest]])
        example = f"{a} vs {b} at {place}" if place else f"{a} vs {b}"
        return Overlaps(len(groups), len(flagged), float(found.max()), example)

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        overlaps = counts.summary(Overlaps)
        if is_lag_unexamined(plan.spec) and overlaps.flagged > _SHARE_BY_CHANCE * overlaps.winners:
            share = f", as in {overlaps.flagged:,} of the {overlaps.winners:,} comparisons with a winner"
            yield OVERLAP(
                "each round's difference of losses follows the one before: their correlation is "
                f"{overlaps.correlation:.2f} for {overlaps.example}{share * (overlaps.winners > 1)}. "
                "Outcomes that overlap do that, and at a lag of 1 they give false discoveries. Give --lag "
                "the number of rounds that are forecast before an outcome is known, such as 24 for hourly "
                f"day-ahead forecasts, or name the issue times with --issued. {IF_LAG_IS_ONE}"
            )
