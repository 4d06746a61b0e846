"""The folds as objects: the shape of their state, how to feed it, and what it says.

A state is a dictionary of float arrays whose first two axes are group and pair, all zeros at the start.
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


def _log_lag_factors(lags: Ints) -> Floats:
    factors = np.zeros(lags.max(initial=1) + 1)
    for lag in np.flatnonzero(np.bincount(lags)).tolist():
        factors[lag] = math.log(lag_factor(lag))
    return factors[lags]


class Kernel(ABC):
    trace_rows: ClassVar[int]
    # Whether `feed` needs a trace for each pair even when nobody reads it.
    keeps_traces: ClassVar[bool] = True
    # What `report` adds, from which an interval can be found later at another level.
    kept: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def p_level(self) -> float:
        """The p-value at which one direction is rejected."""

    @abstractmethod
    def shapes(self, lag: int) -> Shapes:
        """The state of one group and pair, with room for lags up to `lag`."""

    @abstractmethod
    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats, every: int) -> None:
        """`every` says which rounds' traces will be read: every so many usable ones, or none if it is 0."""

    @abstractmethod
    def path(self, trace: Floats, lags: Ints) -> Numbers:
        """PATH_NUMBERS for the columns of a trace."""

    @abstractmethod
    def report(self, main: Floats, lags: Ints) -> Numbers:
        """PATH_NUMBERS, `kept`, log p and `side` (1 where a wins, -1 where b does) for rows of "main"."""

    def log_k(self, lags: Ints) -> Floats:
        return _log_lag_factors(lags)

    def log_p(self, peaks: Floats, lags: Ints) -> Numbers:
        """p = min(1, k / the highest e so far)."""
        log_p = np.minimum(self.log_k(lags)[:, None] - peaks, 0)
        return {"log_p_a": log_p[:, A], "log_p_b": log_p[:, B]}


@dataclass(frozen=True)
class RuleKernel(Kernel):
    rule: Rule

    def p_level(self) -> float:
        return self.rule.alpha / (1 if self.rule.upper_only else 2)


class StreamKernel(Kernel):
    trace_rows = _streams.TRACE_ROWS

    def levels(self, lags: Ints) -> Floats:
        """The log of the e-value at which p reaches its level."""
        return self.log_k(lags) - math.log(self.p_level())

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
    alpha: float
    sides: int
    bets: int  # for each side
    learn: bool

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
