"""Scores for the probability of an event, or of each of several classes.

The outcome has few possible values, so a forecast's loss can be tabled for each of them. The loss that occurs
is looked up in that table, and the range of x is the least and the greatest difference between two forecasts'
tables. So every such score has a range, even the log score. The Brier score of one event is the commonest
case, and has a kernel that needs no tables.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from savi_spark.scores._base import HI, LO, LOSS_A, LOSS_B, CompiledScore, Fault, X, missing, outside
from savi_spark.support.arrays import Floats, Ints, Workspace, writable
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.errors import InputError

_LEAST_PROBABILITY = 1e-8
_ROUNDING_PER_CLASS = 0.005
_MOST_ROUNDING = 0.03
_SPACE = Workspace()
_Chance = TypeVar("_Chance", float, Floats)


@jit
def _fill_from_tables(tables: Floats, outcome: Floats, pairs: Ints, losses: Floats, out: Floats) -> None:
    """Write the channels of each pair from `tables`, the loss at each possible outcome.

    `tables` is (models, classes, rows), and `losses` is scratch space. Each loop does one thing, so that the
    compiler can vectorise it.
    """
    for model in range(len(tables)):
        actual = losses[model]
        actual[:] = math.nan
        for k in range(tables.shape[1]):
            at_k = tables[model, k]
            for i in range(len(actual)):
                here, before = at_k[i], actual[i]
                actual[i] = here if outcome[i] == k else before
    for pair in range(len(pairs)):
        a, b, channels = pairs[pair, 0], pairs[pair, 1], out[pair]
        x, loss_a, loss_b = channels[X], channels[LOSS_A], channels[LOSS_B]
        from_a, from_b = losses[a], losses[b]
        for i in range(len(x)):
            loss_a[i], loss_b[i], x[i] = from_a[i], from_b[i], from_b[i] - from_a[i]
        if len(channels) > LO:
            lo, hi, first_a, first_b = channels[LO], channels[HI], tables[a, 0], tables[b, 0]
            for k in range(1, tables.shape[1]):
                at_a, at_b = tables[a, k], tables[b, k]
                if k == 1:
                    for i in range(len(x)):
                        first, second = first_b[i] - first_a[i], at_b[i] - at_a[i]
                        lo[i], hi[i] = min(first, second), max(first, second)
                else:
                    for i in range(len(x)):
                        lo[i], hi[i] = min(lo[i], at_b[i] - at_a[i]), max(hi[i], at_b[i] - at_a[i])


class ProbabilityScore(CompiledScore):
    """A score for outcomes with a finite number of values. A subclass defines `losses` alone.

    With `classes` unset, a forecast is the probability that the outcome is 1. Otherwise it is one
    probability for each class, and the outcome is a class's position, from 0.
    """

    unitless = True

    def __init__(self, classes: int | None = None) -> None:
        if classes is not None and classes < 2:
            raise InputError(f"Class probabilities need at least two classes, not {classes}.")
        self.classes = classes
        self.vector = classes is not None

    @abstractmethod
    def losses(self, p: Floats) -> Floats:
        """The loss if each class occurs. Both `p` and the result are (classes, rows)."""

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        out = np.empty((1, 3, len(forecast)))
        forecast, outcome = (writable(array, np.float64) for array in (forecast, outcome))
        ProbabilityScore._fill(self, [forecast], outcome, np.zeros((1, 2), dtype=np.int64), out)
        return np.asarray(out[0, LOSS_A])

    def forecast_faults(self, forecast: Floats) -> Iterator[Fault]:
        if (rows := outside(forecast, 0, 1)) is not None:
            remedy = (
                "If these are percentages, pass --percent. If they are betting odds, pass --odds decimal or "
                "--odds american. If they are amounts, choose a score such as --score absolute. If one is a "
                "code for no forecast, name it with --missing."
            )
            yield Fault(rows, "is not a probability", "outside [0, 1]", remedy)
        elif self.classes:
            slack = min(_ROUNDING_PER_CLASS * self.classes, _MOST_ROUNDING) + 1e-9
            if (rows := outside(forecast.sum(axis=1), 1 - slack, 1 + slack)) is not None:
                remedy = "Give the probability of every class, or rescale them."
                yield Fault(rows, "does not sum to 1", f"off by more than {slack:.3g}", remedy)

    def outcome_faults(self, outcome: Floats) -> Iterator[Fault]:
        if self.classes:
            rows = (outcome < 0) | (outcome >= self.classes) | (outcome > np.floor(outcome))
            remedy = "Name the classes, in the order of the probabilities, with --classes."
            yield Fault(rows, "is not a class", f"not a whole number from 0 to {self.classes - 1}", remedy)
        elif not ((outcome == 0) | (outcome == 1)).all():
            remedy = (
                "If the forecasts are chances of an event, make the outcome 0 or 1, as in --derive "
                '"OUTCOME=OUTCOME > 0.2" with this column for OUTCOME. If they are amounts too, turn both '
                "into an event with --threshold, or choose a score such as --score absolute."
            )
            is_tie = outcome == 0.5
            is_other = ~((outcome == 0) | (outcome == 1) | is_tie | np.isnan(outcome))
            yield Fault(is_other, "is not a binary outcome", "not 0 or 1", remedy)
            remedy = (
                'If these are ties, leave them out with --derive "OUTCOME=NULLIF(OUTCOME, 0.5)", with this '
                "column for OUTCOME. In a comparison, --score squared:0,1 is the Brier score that counts a "
                "tie as half a win."
            )
            yield Fault(is_tie, "is not a binary outcome", "not 0 or 1", remedy)

    def _table(self, forecast: Floats, out: Floats) -> Floats:
        """Write the loss at each possible outcome to `out`, which is (classes, rows)."""
        if not self.vector:
            np.subtract(1, forecast, out=out[0])
            out[1] = forecast
        out[:] = self.losses(forecast.T if self.vector else out)
        if (absent := missing(forecast)).any():
            out[:, absent] = np.nan
        return out

    def _fill(self, forecasts: Sequence[Floats], outcome: Floats, pairs: Ints, out: Floats) -> None:
        tables = _SPACE("tables", len(forecasts), self.classes or 2, len(outcome))
        for table, forecast in zip(tables, forecasts, strict=True):
            self._table(forecast, table)
        _fill_from_tables(tables, outcome, pairs, _SPACE("losses", len(forecasts), len(outcome)), out)

    def _tie(self, a: Floats, b: Floats) -> Floats:
        """Give kappa, the event probability at which two binary forecasts have the same expected loss."""
        if_not, if_so = self._table(b, np.empty((2, len(b)))) - self._table(a, np.empty((2, len(a))))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.clip(if_not / (if_not - if_so), np.minimum(a, b), np.maximum(a, b)))


def _brier_losses(p: _Chance) -> tuple[_Chance, _Chance]:
    """Give the loss if the event does not occur, and if it does. This form is exact for small p."""
    return p * p, (1 - p) * (1 - p)


_compiled_brier_losses = inlined(_brier_losses)


@jit
def _fill_brier(forecasts: Floats, outcome: Floats, pairs: Ints, out: Floats) -> None:
    """Write what `_fill_from_tables` would for the Brier score of one event, without the tables."""
    for pair in range(len(pairs)):
        a, b, channels = forecasts[pairs[pair, 0]], forecasts[pairs[pair, 1]], out[pair]
        x, loss_a, loss_b = channels[X], channels[LOSS_A], channels[LOSS_B]
        for i in range(len(x)):
            (a_if_not, a_if_so), (b_if_not, b_if_so) = (
                _compiled_brier_losses(a[i]),
                _compiled_brier_losses(b[i]),
            )
            y = outcome[i]
            actual_a = a_if_so if y == 1 else a_if_not if y == 0 else math.nan
            actual_b = b_if_so if y == 1 else b_if_not if y == 0 else math.nan
            loss_a[i], loss_b[i], x[i] = actual_a, actual_b, actual_b - actual_a
        if len(channels) > LO:
            lo, hi = channels[LO], channels[HI]
            for i in range(len(x)):
                (a_if_not, a_if_so), (b_if_not, b_if_so) = (
                    _compiled_brier_losses(a[i]),
                    _compiled_brier_losses(b[i]),
                )
                if_not, if_so = b_if_not - a_if_not, b_if_so - a_if_so
                lo[i], hi[i] = min(if_not, if_so), max(if_not, if_so)


class Brier(ProbabilityScore):
    """Half the squared distance from the outcome's indicator; for one event, (p - y)^2.

    >>> Brier().loss(np.array([0.75]), np.array([1.0])).tolist()
    [0.0625]
    """

    bound = 1.0

    def losses(self, p: Floats) -> Floats:
        return np.asarray(0.5 * (np.square(p).sum(axis=0) + 1) - p)

    def _table(self, forecast: Floats, out: Floats) -> Floats:
        if self.vector:
            return super()._table(forecast, out)
        out[0], out[1] = _brier_losses(forecast)
        return out

    def _fill(self, forecasts: Sequence[Floats], outcome: Floats, pairs: Ints, out: Floats) -> None:
        if self.vector:
            super()._fill(forecasts, outcome, pairs, out)
            return
        lines = _SPACE("lines", len(forecasts), len(outcome))
        np.stack(forecasts, out=lines)
        _fill_brier(lines, outcome, pairs, out)


class Spherical(ProbabilityScore):
    """1 - p_y / |p|, with the Euclidean norm."""

    bound = 1.0

    def losses(self, p: Floats) -> Floats:
        return np.asarray(1 - p / np.sqrt(np.square(p).sum(axis=0)))


class ZeroOne(ProbabilityScore):
    """1 unless the likeliest class occurs. A tie goes to the later class, so p = 0.5 predicts the event."""

    bound = 1.0

    def losses(self, p: Floats) -> Floats:
        chosen = len(p) - 1 - p[::-1].argmax(axis=0)
        return np.asarray(np.arange(len(p))[:, None] != chosen, dtype=np.float64)


class Log(ProbabilityScore):
    """-log p_y, with probabilities below 1e-8 counted as 1e-8."""

    bound = -math.log(_LEAST_PROBABILITY)

    def losses(self, p: Floats) -> Floats:
        return np.asarray(-np.log(np.maximum(p, _LEAST_PROBABILITY)))


class RankedProbability(ProbabilityScore):
    """For ordered classes: the sum of squared differences of the cumulative probabilities (Epstein 1969)."""

    def __init__(self, classes: int | None = None) -> None:
        super().__init__(classes)
        self.bound = (classes or 2) - 1.0

    def losses(self, p: Floats) -> Floats:
        below = np.cumsum(p[:-1], axis=0)
        all_hit = np.square(1 - below).sum(axis=0)
        return np.concatenate([[all_hit], all_hit + np.cumsum(2 * below - 1, axis=0)])


class Dominance(Brier):
    """For `hypothesis="every_round"`: the null is that a model is better under no proper score.

    The losses that are reported are Brier's.
    """

    def _tie(self, a: Floats, b: Floats) -> Floats:
        return b


class Winkler(ProbabilityScore):
    """Winkler's skill of a against b: the difference of losses over the largest that it could be.

    It is 1 when the outcome favours a, and has no lower limit. `base` defaults to the log score.
    """

    bound = 1.0

    def __init__(self, base: ProbabilityScore | None = None) -> None:
        super().__init__()
        self.base = base or Log()

    def losses(self, p: Floats) -> Floats:
        return self.base.losses(p)

    def _fill(self, forecasts: Sequence[Floats], outcome: Floats, pairs: Ints, out: Floats) -> None:
        full = out if out.shape[1] > LO else np.empty((len(out), 5, len(outcome)))
        self.base._fill(forecasts, outcome, pairs, full)
        best = np.where(full[:, HI] > 0, full[:, HI], np.inf)
        for channel in (X, LO, HI):
            full[:, channel] /= best
        out[:] = full[:, : out.shape[1]]
