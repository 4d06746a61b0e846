"""The fold on plain arrays, for users who have the differences of losses and need no table.

Each series is one group with one pair, and is fed to the same kernels as in `compare`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.stats import _streams
from savi_spark.stats._average_kernels import kernel_for
from savi_spark.stats._kernels import PATH_NUMBERS, BettingKernel, Kernel, State
from savi_spark.stats._rule import lag_factor, make_rule
from savi_spark.stats._segments import Segments, checked_lag, refuse, stacked
from savi_spark.stats._state import TRACE_ROUNDS, TRACE_TOTAL, FoldState
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.errors import InputError
from savi_spark.support.threads import in_parallel, shares


@dataclass(frozen=True, eq=False)
class Path:
    """The numbers after every round, in the shape of the input. NaN where there is none."""

    rounds: Floats
    advantage: Floats
    lower: Floats
    upper: Floats
    variance: Floats
    log_e_a: Floats
    log_e_b: Floats


@dataclass(frozen=True, eq=False)
class Summary(Path):
    """The numbers now, one for each series.

    `winner` is 1 for a, -1 for b and 0 while undecided. `first_decided` counts inputs from 1, and is 0
    until there has been a winner.
    """

    p_a: Floats
    p_b: Floats
    winner: Ints
    first_decided: Ints


class _Series:
    """A kernel with its state, which is allocated when the first rounds show the number of series."""

    def __init__(self, kernel: Kernel, lag: int, state: State | None) -> None:
        self._kernel, self._lag = kernel, checked_lag(lag)
        self.state = {name: np.array(array, dtype=np.float64) for name, array in (state or {}).items()}

    def _feed(self, *channels: ArrayLike, every: int = 1) -> tuple[Floats, tuple[int, ...]]:
        """Feed the rounds, with series shared among threads. Give the trace, and the shape of the input."""
        values, shape, offsets = stacked(*channels)
        count = len(offsets) - 1
        shapes = {name: (count, 1, *size) for name, size in self._kernel.shapes(self._lag).items()}
        self.state = self.state or {name: np.zeros(size) for name, size in shapes.items()}
        if {name: array.shape for name, array in self.state.items()} != shapes:
            raise InputError("The state comes from other settings or another number of series.")
        traces, slots = np.empty((1, self._kernel.trace_rows, values.shape[2])), np.arange(count)

        def feed(part: slice) -> None:
            lags = np.full(part.stop - part.start, self._lag)
            segments = Segments.between(offsets[part.start : part.stop + 1], slots[part], lags)
            self._kernel.feed(self.state, values, segments, traces, every)

        in_parallel(feed, shares(count, 1))
        return traces[0], shape


class Fold(_Series):
    """Confidence sequences and e-values for series of differences x = loss_b - loss_a.

    `method` is "range" (needs each round's `lo` and `hi`), "bernstein" or "hoeffding" (need `bound`),
    "adaptive" (needs either), "long_run" (uses `lo` and `hi` if they are given) or "asymptotic".

    Without `v_opt` it follows from the scale of the data. "adaptive" takes x to be in units of `bound` if
    that is given, and else to have no units if `v_opt` is. "long_run" takes `tuned_for`, a number of
    rounds, in its place. `upper_only` is for "bernstein" on differences that are bounded from above alone.
    `state` is a dictionary of plain arrays: store it, and pass it back with the same settings to resume.

    >>> fold = Fold("range", v_opt=10)
    >>> path = fold.update([0.3] * 40, lo=-0.5, hi=0.5)
    >>> resumed = Fold("range", v_opt=10, state=fold.state)
    >>> resumed.feed([0.3] * 10, lo=-0.5, hi=0.5)
    >>> resumed.summary().winner.tolist(), resumed.summary().first_decided.tolist()
    ([1], [26])
    """

    def __init__(
        self,
        method: str,
        *,
        lag: int = 1,
        alpha: float = 0.05,
        bound: float | None = None,
        v_opt: float | None = None,
        boundary: str = "mixture",
        min_rounds: int = 100,
        hypothesis: str = "average",
        upper_only: bool = False,
        state: State | None = None,
        tuned_for: float | None = None,
    ) -> None:
        if hypothesis not in ("average", "periodwise"):
            raise InputError("The hypothesis must be 'average' or 'periodwise'. For bets, see merge_payoffs.")
        if upper_only and method != "bernstein":
            raise InputError("upper_only needs the method 'bernstein'.")
        self._method = method
        self._rule = make_rule(
            method,
            alpha=alpha,
            bound=bound,
            v_opt=v_opt,
            boundary=boundary,
            min_rounds=min_rounds,
            upper_only=upper_only,
            tuned_for=tuned_for,
            unit=bound or (1.0 if v_opt else None),
            has_range=True,
        )
        super().__init__(kernel_for(self._rule, hypothesis), lag, state)

    def feed(self, x: ArrayLike, lo: ArrayLike | None = None, hi: ArrayLike | None = None) -> None:
        """Take more rounds: one series, or a row for each. NaN marks a round that is not usable."""
        self._feed(*self._checked(x, lo, hi), every=0)

    def update(self, x: ArrayLike, lo: ArrayLike | None = None, hi: ArrayLike | None = None) -> Path:
        """As `feed`, and return the numbers after each of these rounds."""
        trace, shape = self._feed(*self._checked(x, lo, hi))
        numbers = self._kernel.path(trace, np.full(trace.shape[1], self._lag))
        with np.errstate(invalid="ignore"):
            numbers |= {"rounds": trace[TRACE_ROUNDS], "advantage": trace[TRACE_TOTAL] / trace[TRACE_ROUNDS]}
        return Path(**{name: column.reshape(shape) for name, column in numbers.items()})

    def summary(self) -> Summary:
        """Give the numbers after all the rounds so far, one for each series."""
        if not self.state:
            raise InputError("There is nothing to summarise before the first update.")
        main = self.state["main"][:, 0].copy()
        state = FoldState.of(main)
        report = self._kernel.report(main, np.full(len(main), self._lag))
        with np.errstate(invalid="ignore"):
            advantage = state["total"] / state["rounds"]
        return Summary(
            rounds=state["rounds"],
            advantage=advantage,
            **{name: report[name] for name in PATH_NUMBERS},
            p_a=np.exp(report["log_p_a"]),
            p_b=np.exp(report["log_p_b"]),
            winner=report["side"].astype(np.int64),
            first_decided=state["decided"].astype(np.int64),
        )

    def _checked(self, x: ArrayLike, lo: ArrayLike | None, hi: ArrayLike | None) -> list[ArrayLike]:
        x = np.asarray(x, dtype=np.float64)
        method, bound = self._method, self._rule.bound
        if bound and method in ("bernstein", "hoeffding", "adaptive"):
            size = x if self._rule.upper_only else np.abs(x)
            refuse(size > bound * (1 + 1e-9), f"x is beyond the bound {bound}")
        if lo is not None and hi is not None and method in ("range", "adaptive", "long_run"):
            lo, hi = np.asarray(lo, dtype=np.float64), np.asarray(hi, dtype=np.float64)
            slack = 1e-9 * (np.abs(lo) + np.abs(hi))
            refuse(~((x >= lo - slack) & (x <= hi + slack) | np.isnan(x)), "x is outside [lo, hi]")
            return [x, lo, hi]
        if method == "range" or (method == "adaptive" and not bound):
            raise InputError(f"The method {method!r} needs lo and hi for each round.")
        return [x, -bound, bound] if method == "adaptive" else [x, 0.0, 0.0]


def merge_payoffs(payoffs: ArrayLike, *, lag: int = 1) -> tuple[Floats, Floats]:
    """The log e-values and anytime-valid p-values, after each round, of a series of bets.

    Each payoff has mean at most 1 under the null, given what was known `lag` rounds before; NaN is no
    bet. They are multiplied within the interleaved streams and averaged across them (Henzi and Ziegel
    2022). p is k over the mean of the streams' running maxima.

    >>> np.exp(merge_payoffs([2, 2, 2], lag=2)[0]).round(6).tolist()
    [1.5, 2.0, 3.0]
    """
    refuse(np.asarray(payoffs, dtype=np.float64) < 0, "A payoff is negative")
    trace, shape = _Series(BettingKernel(0.05, 1, 1, learn=False), lag, None)._feed(payoffs)
    log_p = np.minimum(np.log(lag_factor(lag)) - trace[_streams.TRACE_LOG_PEAK], 0)
    return trace[_streams.TRACE_LOG_E].reshape(shape), np.exp(log_p).reshape(shape)
