"""The kernels of the `average` hypothesis, which give intervals, and the choice of a kernel for a rule.

A correction across groups needs intervals at levels that are known only when all groups have been folded, and
the outlook asks what a longer record would show. So these kernels' methods work without the state. They read
a comparison from the numbers that `report` gave: `rounds`, `advantage`, `variance`, and those that `kept`
names.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from savi_spark.stats import _adaptive
from savi_spark.stats._adaptive_inference import STAKE_GRID, Block, Claims, least_sums, log_e_values
from savi_spark.stats._average import (
    WARM_UP,
    AverageState,
    LongRunState,
    MarginState,
    first_result,
    fold_average,
    fold_long_run,
    window_length,
)
from savi_spark.stats._inference import Sums, mixture_intervals, mixture_log_e
from savi_spark.stats._kernels import Kernel, Numbers, PeriodwiseKernel, RuleKernel, Shapes, State
from savi_spark.stats._rule import (
    ADAPTIVE,
    APPROXIMATE,
    BERNSTEIN,
    HOEFFDING,
    LONG_RUN,
    METHODS,
    MIXTURE,
    RANGE,
    WITHOUT_LAG_FACTOR,
    Rule,
)
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import STAKES, TRACE_TOTAL, A, B
from savi_spark.support.arrays import Bools, Floats, Ints, writable
from savi_spark.support.errors import InputError

_WEALTH = {side: tuple(f"wealth_{side}{k}" for k in range(STAKES)) for side in "ab"}


class AverageKernel(RuleKernel):
    """The kernel of the methods whose e-value is a mixture m(S / h, V / h)."""

    trace_rows = len(Sums._fields)
    keeps_traces = False
    kept: ClassVar[tuple[str, ...]] = ("sum_a", "sum_b", "rho")

    def shapes(self, lag: int) -> Shapes:
        margin = {"margin": (MarginState.width,)} if self.rule.lasting_margin else {}
        return {"main": (self._width(lag),), **margin}

    def _width(self, lag: int) -> int:
        return AverageState.width + (0 if self.rule.method in (RANGE, HOEFFDING) else lag)

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats, every: int) -> None:
        fold = fold_long_run if self.rule.method == LONG_RUN else fold_average
        scratch = np.empty(values.shape[2], np.int64)
        fold(self.rule, state["main"], _margins(state), values, segments, traces, scratch)

    def log_k(self, lags: Ints) -> Floats:
        return np.zeros(len(lags)) if METHODS[self.rule.method] in WITHOUT_LAG_FACTOR else super().log_k(lags)

    def intervals(self, numbers: Numbers, lags: Ints, least_levels: Floats | None = None) -> Floats:
        """Give the rows lower and upper, at a log threshold of at least `least_levels`."""
        return mixture_intervals(self.rule, _sums(numbers), lags, least_levels)

    def log_e(self, numbers: Numbers, lags: Ints, margin: float = 0.0) -> Floats:
        """Give a row for each side, with the evidence that its average advantage is above -margin."""
        sums, moved = _sums(numbers), margin * numbers["rounds"]
        return mixture_log_e(
            self.rule, sums._replace(sum_a=sums.sum_a + moved, sum_b=sums.sum_b + moved), lags
        )

    def path(self, trace: Floats, lags: Ints) -> Numbers:
        sums = Sums(*trace)
        return self._path_numbers(
            mixture_intervals(self.rule, sums, lags), mixture_log_e(self.rule, sums, lags)
        ) | {"variance": sums.variance}

    @staticmethod
    def _path_numbers(intervals: Floats, log_e: Floats) -> Numbers:
        return {"lower": intervals[A], "upper": intervals[B], "log_e_a": log_e[A], "log_e_b": log_e[B]}

    def _read(self, main: Floats) -> Numbers:
        state = AverageState.of(main)
        with np.errstate(invalid="ignore"):
            advantage = state["total"] / state["rounds"]
        sums = {"sum_a": state["sums"][:, A], "sum_b": state["sums"][:, B], "advantage": advantage}
        return sums | {name: state[name] for name in ("rounds", "variance", "rho")}

    def report(self, main: Floats, lags: Ints) -> Numbers:
        numbers = self._read(main)
        log_e = self.log_e(numbers, lags)
        numbers |= self._path_numbers(self.intervals(numbers, lags), log_e)
        wins = self.rejections(numbers, log_e)
        return numbers | self.log_p(AverageState.of(main)["peaks"], lags) | {"side": wins[A] * 1.0 - wins[B]}

    def rejections(self, numbers: Numbers, log_e: Floats, margin: float = 0.0) -> Bools:
        """Give a row for each side: does the present interval put its advantage above -margin?"""
        shown = np.stack([numbers["lower"] > -margin, numbers["upper"] < margin]) & (numbers["rho"] > 0)
        return np.asarray(shown & (log_e > 0) if self.rule.boundary == MIXTURE else shown)

    def continued(self, numbers: Numbers, lags: Ints, factor: Floats) -> Numbers:
        """Give the numbers of a record `factor` times as long that goes on at its present rate."""
        gained = (factor - 1) * numbers["rounds"] * numbers["advantage"]
        longer = {name: numbers[name] * factor for name in ("rounds", "variance")}
        return numbers | longer | {"sum_a": numbers["sum_a"] + gained, "sum_b": numbers["sum_b"] - gained}

    def most_log_e(self, numbers: Numbers, lags: Ints, best_share: float) -> Floats:
        """Bound from above the log e that any outcomes could have given in these rounds.

        `best_share` is the largest share of a round's range that can lie on one side of 0.
        """
        if METHODS[self.rule.method] in APPROXIMATE:
            earliest = [self.earliest_result(lag) for lag in range(lags.max(initial=1) + 1)]
            return np.where(numbers["rounds"] < np.array(earliest)[lags], 0.0, np.inf)
        return np.asarray(self.log_e(self._at_best(numbers, lags, best_share), lags).max(axis=0))

    def earliest_result(self, lag: int) -> int:
        return self.rule.min_rounds

    def _counted(self, numbers: Numbers) -> Floats:
        """Count the rounds after the warm-up, which alone can count for more than their worst."""
        return np.maximum(numbers["rounds"] - (WARM_UP - 1) * self.rule.warms_up, 0)

    def _at_best(self, numbers: Numbers, lags: Ints, best_share: float) -> Numbers:
        """Give the numbers as they would be if every outcome had favoured a side as much as it can."""
        if self.rule.method == RANGE:
            best = _most_gained(self._counted(numbers), numbers["variance"], best_share)
        else:
            best = numbers["rounds"] * (math.inf if self.rule.upper_only else self.rule.bound)
        variance = numbers["variance"] * (self.rule.method != BERNSTEIN)
        # The one-sided rule has no bound on the side that it tests, so any length may be enough.
        best = np.minimum(best, 1e100)
        return numbers | {"sum_a": best, "sum_b": best, "variance": variance}


class LongRunKernel(AverageKernel):
    def _width(self, lag: int) -> int:
        return LongRunState.width + window_length(lag)

    def earliest_result(self, lag: int) -> int:
        return first_result(self.rule, lag)


class AdaptiveKernel(AverageKernel):
    trace_rows = TRACE_TOTAL + 1 + len(_adaptive.TRACE_NUMBERS)
    kept = (*AverageKernel.kept, "largest_stake", *_WEALTH["a"], *_WEALTH["b"])

    def _width(self, lag: int) -> int:
        return _adaptive.AdaptiveState.width + (lag - 1) * _adaptive.Pending.width

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats, every: int) -> None:
        _adaptive.fold_adaptive(
            self.rule, state["main"], _margins(state), values, segments, traces, every, Block.new()
        )

    def path(self, trace: Floats, lags: Ints) -> Numbers:
        return dict(zip(_adaptive.TRACE_NUMBERS, trace[TRACE_TOTAL + 1 :], strict=True))

    def _read(self, main: Floats) -> Numbers:
        state = _adaptive.AdaptiveState.of(main)
        wealth = state["log_wealth"].reshape(len(main), 2 * STAKES).T
        named = dict(zip(_WEALTH["a"] + _WEALTH["b"], wealth, strict=True))
        return super()._read(main) | named | {"largest_stake": state["largest_stake"]}

    def intervals(self, numbers: Numbers, lags: Ints, least_levels: Floats | None = None) -> Floats:
        levels = self.levels(lags) if least_levels is None else np.maximum(self.levels(lags), least_levels)
        for_a, for_b = (least_sums(_claims(numbers, side, lags), levels) for side in "ab")
        with np.errstate(invalid="ignore"):
            return np.asarray(np.stack([for_a, -for_b]) / numbers["rounds"])

    def log_e(self, numbers: Numbers, lags: Ints, margin: float = 0.0) -> Floats:
        return np.stack(
            [log_e_values(_claims(numbers, side, lags), -margin * numbers["rounds"]) for side in "ab"]
        )

    def continued(self, numbers: Numbers, lags: Ints, factor: Floats) -> Numbers:
        """Extend the log wealth too. The cost of rounds that count at their worst is paid only once."""
        longer, waiting = super().continued(numbers, lags, factor), np.maximum(lags - 1, 1)
        for side, sign in (("a", 1), ("b", -1)):
            held_back = np.maximum(
                sign * numbers["rounds"] * numbers["advantage"] - numbers[f"sum_{side}"], 0
            )
            for name, share in zip(_WEALTH[side], STAKE_GRID, strict=True):
                linear = numbers["largest_stake"] * share * held_back
                cost = np.minimum(linear, waiting * np.log1p(linear / waiting / (1 - _adaptive.MOST_LOST)))
                longer[name] = factor * (numbers[name] + cost) - cost
        return longer

    def _at_best(self, numbers: Numbers, lags: Ints, best_share: float) -> Numbers:
        resolved = np.maximum(self._counted(numbers) - (lags - 1), 0)
        best = _most_gained(resolved, numbers["variance"], best_share)
        # Where hi = -lo, the best stake for a round doubles the factor and costs 0.1 in lambda g.
        most_a_round = math.log(2) - 0.1 if best_share <= 0.5 else math.inf
        wealth = {}
        for name_a, name_b, share in zip(*_WEALTH.values(), STAKE_GRID, strict=True):
            growth = np.log1p(numbers["largest_stake"] * share * best / np.maximum(resolved, 1))
            wealth[name_a] = wealth[name_b] = resolved * np.minimum(growth, most_a_round)
        return numbers | wealth | {"sum_a": best, "sum_b": best}


def kernel_for(rule: Rule, hypothesis: str) -> Kernel:
    """Choose the kernel for a rule, under the hypothesis `average` or `periodwise`."""
    if hypothesis == "periodwise":
        if rule.method in (ADAPTIVE, LONG_RUN):
            raise InputError(
                f"The method {METHODS[rule.method]!r} is for the hypothesis 'average'. Leave out one of them."
            )
        return PeriodwiseKernel(rule)
    return {ADAPTIVE: AdaptiveKernel, LONG_RUN: LongRunKernel}.get(rule.method, AverageKernel)(rule)


def _margins(state: State) -> Floats:
    """Give the state at the lasting margin. Without one it is never read, so any array of its kind serves."""
    return state.get("margin", state["main"])


def _sums(numbers: Numbers) -> Sums:
    total = numbers["rounds"] * numbers["advantage"]
    return Sums(**{name: total if name == "total" else numbers[name] for name in Sums._fields})


def _claims(numbers: Numbers, side: str, lags: Ints) -> Claims:
    def column(name: str) -> Floats:
        return writable(numbers[name], np.float64)

    return Claims(
        log_wealth=writable(np.column_stack([numbers[name] for name in _WEALTH[side]]), np.float64),
        largest_stake=column("largest_stake"),
        total=column(f"sum_{side}"),
        variance=column("variance"),
        rho=column("rho"),
        lag=writable(lags, np.int64),
    )


def _most_gained(rounds: Floats, variance: Floats, best_share: float) -> Floats:
    """Bound the sum that rounds can gain. Their ranges sum to at most 2 sqrt(n V), by Cauchy and Schwarz."""
    return np.asarray(best_share * 2 * np.sqrt(rounds * variance))
