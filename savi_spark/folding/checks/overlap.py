"""Where outcomes overlap, each difference of losses is correlated with the one before."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from savi_spark.scores._base import X
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.compiling import summing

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
def sum_successions(values: Floats, rounds: Segments, states: Floats) -> None:
    """Add each segment's rounds to its group's states."""
    for k in range(len(rounds.slots)):
        for pair in range(len(values) if rounds.stops[k] > rounds.starts[k] else 0):
            state: Succession = states[rounds.slots[k], pair].view(_DTYPE)[0]
            x = values[pair, X, rounds.starts[k] : rounds.stops[k]]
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


def correlations(states: Floats) -> Floats:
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


def shows_overlap(states: Floats) -> Bools:
    found, rounds = correlations(states), Succession.of(states)["rounds"]
    return np.asarray((found > _LEAST_CORRELATION) & (found * np.sqrt(rounds) > _LEAST_SIGNIFICANCE))


class Overlaps(NamedTuple):
    """Of the comparisons that have a winner, `flagged` show overlap. `example` names the most correlated."""

    winners: int = 0
    flagged: int = 0
    correlation: float = 0.0
    example: str = ""

    @classmethod
    def merged(cls, parts: Iterable[Overlaps]) -> Overlaps:
        parts = [cls(), *parts]
        strongest = min(parts, key=lambda own: (-own.correlation, own.example))
        return strongest._replace(
            winners=sum(own.winners for own in parts), flagged=sum(own.flagged for own in parts)
        )

    @property
    def are_beyond_chance(self) -> bool:
        return self.flagged > _SHARE_BY_CHANCE * self.winners
