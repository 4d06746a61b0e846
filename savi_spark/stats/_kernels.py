"""The folds as objects: the shape of their state, how to feed it, and what it says.

A `Kernel` hides a method's compiled functions, so that its caller can drive any method in the same way:
allocate `shapes`, `feed` batches of rounds, and `report`. A state is a dictionary of float arrays whose first
two axes are group and pair, all zeros at the start. Its array "main" starts with the fields of `FoldState`.

The kernels here keep an e-value in each stream, and give no interval. Those that do are in
`_average_kernels`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from savi_spark.stats import _streams
from savi_spark.stats._average import AverageState
from savi_spark.stats._rule import Rule, lag_factor
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import A, B
from savi_spark.support.arrays import Floats, Ints

State: TypeAlias = dict[str, Floats]
Shapes: TypeAlias = dict[str, tuple[int, ...]]
Numbers: TypeAlias = dict[str, Floats]

PATH_NUMBERS = ("lower", "upper", "variance", "log_e_a", "log_e_b")


class Kernel(ABC):
    trace_rows: ClassVar[int]
    # Whether `feed` needs a trace for each pair even when nobody reads it.
    keeps_traces: ClassVar[bool] = True
    # `report` adds these numbers, from which an interval can be found later at another level.
    kept: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def p_level(self) -> float:
        """Give the p-value at which one side is rejected."""

    @abstractmethod
    def shapes(self, lag: int) -> Shapes:
        """Give the shape of each array of one group and pair, with room for lags up to `lag`."""

    @abstractmethod
    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats, every: int) -> None:
        """Add each segment's rounds to its group's state, and write `traces`.

        `every` says which rounds' traces will be read: every so many usable ones, or none if it is 0.
        """

    @abstractmethod
    def path(self, trace: Floats, lags: Ints) -> Numbers:
        """Give PATH_NUMBERS for each column of a trace."""

    @abstractmethod
    def report(self, main: Floats, lags: Ints) -> Numbers:
        """Give the present numbers for each row of "main".

        They are PATH_NUMBERS, those that `kept` names, log p, and `side`, which is 1 where a wins and -1
        where b does.
        """

    def log_k(self, lags: Ints) -> Floats:
        """Give the log of the factor k that each lag costs."""
        factors = np.zeros(lags.max(initial=1) + 1)
        for lag in np.flatnonzero(np.bincount(lags)).tolist():
            factors[lag] = math.log(lag_factor(lag))
        return factors[lags]

    def levels(self, lags: Ints) -> Floats:
        """Give, for each lag, the log e at which p reaches its level."""
        return self.log_k(lags) - math.log(self.p_level())

    def log_p(self, peaks: Floats, lags: Ints) -> Numbers:
        """Give each side's log p from its highest log e so far: p = min(1, k / that e)."""
        log_p = np.minimum(self.log_k(lags)[:, None] - peaks, 0)
        return {"log_p_a": log_p[:, A], "log_p_b": log_p[:, B]}


@dataclass(frozen=True)
class RuleKernel(Kernel):
    """A kernel whose settings are a `Rule`."""

    rule: Rule

    def p_level(self) -> float:
        return self.rule.alpha / (1 if self.rule.upper_only else 2)


class StreamKernel(Kernel):
    """A kernel whose e-value is the mean over the h interleaved streams, as `_streams` describes."""

    trace_rows = _streams.TRACE_ROWS

    def path(self, trace: Floats, lags: Ints) -> Numbers:
        return _without_interval(trace[_streams.TRACE_LOG_E + A], trace[_streams.TRACE_LOG_E + B])

    def report(self, main: Floats, lags: Ints) -> Numbers:
        state = _streams.MergedState.of(main)
        numbers = _without_interval(*state["log_e"].T)
        log_p, level = self.log_p(state["log_peak"], lags), math.log(self.p_level())
        side = (log_p["log_p_a"] <= level) * 1.0 - (log_p["log_p_b"] <= level)
        return numbers | log_p | {"side": side}


def _without_interval(log_e_a: Floats, log_e_b: Floats) -> Numbers:
    absent = dict.fromkeys(PATH_NUMBERS, np.full(len(log_e_a), np.nan))
    return absent | {"log_e_a": log_e_a, "log_e_b": log_e_b}


class PeriodwiseKernel(RuleKernel, StreamKernel):
    """The kernel of `periodwise`, which has a mixture in each stream."""

    def shapes(self, lag: int) -> Shapes:
        return {
            "main": (_streams.MergedState.width,),
            "sums": (AverageState.width + lag,),
            "streams": (lag, _streams.MixtureStream.width),
        }

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats, every: int) -> None:
        _streams.fold_periodwise(
            self.rule, state["main"], state["sums"], state["streams"], values, segments, traces
        )


@dataclass(frozen=True)
class BettingKernel(StreamKernel):
    """The kernel of `every_round` and of calibration, which multiplies payoffs in each stream."""

    alpha: float
    sides: int
    bets: int  # The number of bets on each side.
    learn: bool  # Whether rounds give gains, whose stakes are learnt, or finished payoffs.

    def p_level(self) -> float:
        return self.alpha / self.sides

    def shapes(self, lag: int) -> Shapes:
        bets = self.sides * self.bets
        stakes = bets if self.learn else 0
        return {
            "main": (_streams.MergedState.width,),
            "totals": (bets, _streams.Gains.width if self.learn else 0),
            "streams": (lag, _streams.Stream.width + bets + stakes),
        }

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats, every: int) -> None:
        levels = self.levels(segments.lags)
        arrays = state["main"], state["totals"], state["streams"]
        _streams.fold_bets(self.sides, self.learn, levels, *arrays, values, segments, traces)
