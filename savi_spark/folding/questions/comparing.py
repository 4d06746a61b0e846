"""A comparison turns each row into a pair's difference of losses, and into any bets on that difference."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from savi_spark.folding.questions.question import Question
from savi_spark.scores import ProbabilityScore, Score
from savi_spark.scores._base import HI, LO, LOSS_A, LOSS_B, X, missing, outside
from savi_spark.stats import grow_payoff
from savi_spark.stats._rule import Rule
from savi_spark.support.arrays import Bools, Floats

_SLACK = 1e-9


def is_built_in(score: Score) -> bool:
    return type(score).__module__.startswith("savi_spark.")


@dataclass(frozen=True, eq=False)
class Differences(Question):
    """The channels hold the difference x, the two losses and, if there are five, the range of x."""

    rule: Rule | None

    def fill(self, forecasts: Sequence[Floats], y: Floats, eta: Floats | None, out: Floats) -> None:
        self.score._fill(forecasts, y, self.pairs, out)
        if not is_built_in(self.score):
            # A NaN from a user's score must be refused, and not be taken for a missing value.
            for (a, b), channels in zip(self.pairs, out, strict=True):
                present = ~(missing(forecasts[a]) | missing(forecasts[b]) | np.isnan(y))
                channels[X, present & ~np.isfinite(channels).all(axis=0)] = np.inf

    def _faults(self, channels: Floats) -> Iterator[tuple[str, str, Bools]]:
        x = channels[X]
        if not is_built_in(self.score):
            yield "not finite", "Make the score's loss and range finite.", np.isinf(x)
            if len(channels) > LO:
                slack = _SLACK * (np.abs(channels[LOSS_A]) + np.abs(channels[LOSS_B]))
                rows = (x < channels[LO] - slack) | (x > channels[HI] + slack)
                yield "outside the score's own range", "Correct the score's range method.", rows
        if self.rule and self.rule.bound and not self.rule.upper_only:
            limit = self.rule.bound * (1 + _SLACK)
            if (beyond := outside(x, -limit, limit)) is not None:
                remedy = "State a --bound that no outcome can break, or use --method auto without one."
                yield f"beyond the bound {self.rule.bound:g}", remedy, beyond
        yield from super()._faults(channels)


@dataclass(frozen=True, eq=False)
class RangeBets(Differences):
    """Two more channels hold each model's gain: its advantage as a share of the most that it could lose."""

    def fill(self, forecasts: Sequence[Floats], y: Floats, eta: Floats | None, out: Floats) -> None:
        super().fill(forecasts, y, eta, out[:, : HI + 1])
        with np.errstate(divide="ignore", invalid="ignore"):
            out[:, -2] = np.where(out[:, LO] < 0, np.maximum(out[:, X] / -out[:, LO], -1), 0)
            out[:, -1] = np.where(out[:, HI] > 0, np.maximum(out[:, X] / -out[:, HI], -1), 0)


@dataclass(frozen=True, eq=False)
class GrowthBets(Differences):
    """Further channels hold the payoffs of Henzi and Ziegel's bets.

    Each model has a bet for each of the `weights` on it, or without weights one on the alternative column.
    """

    weights: tuple[float, ...]

    def fill(self, forecasts: Sequence[Floats], y: Floats, eta: Floats | None, out: Floats) -> None:
        assert isinstance(self.score, ProbabilityScore)
        super().fill(forecasts, y, eta, out[:, : HI + 1])
        for (a, b), channels in zip(self.pairs, out, strict=True):
            bets = iter(channels[HI + 1 :])
            for backed, other in ((forecasts[a], forecasts[b]), (forecasts[b], forecasts[a])):
                kappa = self.score._tie(backed, other)
                for chance in [weight * backed + (1 - weight) * other for weight in self.weights] or [eta]:
                    assert chance is not None
                    next(bets)[:] = grow_payoff(backed, other, y, kappa, chance)
