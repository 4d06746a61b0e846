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
from savi_spark.stats._average import AverageState, fold_average
from savi_spark.stats._inference import infer
from savi_spark.stats._peaks import Sums
from savi_spark.stats._rule import HOEFFDING, MIXTURE, RANGE, Rule, lag_factor
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import A, B
from savi_spark.support.arrays import Floats, Ints

State: TypeAlias = dict[str, Floats]
Shapes: TypeAlias = dict[str, tuple[int, ...]]
Numbers: TypeAlias = dict[str, Floats]

PATH_NUMBERS = ("lower", "upper", "variance", "log_e_a", "log_e_b")
SUMS = ("sum_a", "sum_b", "variance", "rho")


def log_lag_factors(lags: Ints) -> Floats:
    factors = np.zeros(lags.max(initial=1) + 1)
    for lag in np.flatnonzero(np.bincount(lags)).tolist():
        factors[lag] = math.log(lag_factor(lag))
    return factors[lags]


class Kernel(ABC):
    trace_rows: ClassVar[int]
    # Whether `feed` needs a trace for each pair even when nobody reads it.
    keeps_traces: ClassVar[bool] = True

    @abstractmethod
    def p_level(self) -> float:
        """The p-value at which one direction is rejected."""

    @abstractmethod
    def shapes(self, lag: int) -> Shapes:
        """The state of one group and pair, with room for lags up to `lag`."""

    @abstractmethod
    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats) -> None: ...

    @abstractmethod
    def path(self, trace: Floats, lags: Ints) -> Numbers:
        """PATH_NUMBERS for the columns of a trace."""

    @abstractmethod
    def report(self, main: Floats, lags: Ints) -> Numbers:
        """PATH_NUMBERS, SUMS, log p and `side` (1 where a wins, -1 where b does) for rows of "main"."""


def _log_p(peaks: Floats, lags: Ints) -> Numbers:
    """p = min(1, k / the highest e so far)."""
    log_k = log_lag_factors(lags)
    return {"log_p_a": np.minimum(log_k - peaks[:, A], 0), "log_p_b": np.minimum(log_k - peaks[:, B], 0)}


@dataclass(frozen=True)
class _MixtureKernel(Kernel):
    rule: Rule

    def p_level(self) -> float:
        return self.rule.alpha / (1 if self.rule.upper_only else 2)


class AverageKernel(_MixtureKernel):
    trace_rows = len(Sums._fields)
    keeps_traces = False

    def shapes(self, lag: int) -> Shapes:
        means = 0 if self.rule.method in (RANGE, HOEFFDING) else lag
        return {"main": (AverageState.width + means,)}

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats) -> None:
        fold_average(self.rule, state["main"], values, segments, traces, np.empty(values.shape[2], np.int64))

    def path(self, trace: Floats, lags: Ints) -> Numbers:
        sums = Sums(*trace)
        return infer(self.rule, sums, lags)._asdict() | {"variance": sums.variance}

    def report(self, main: Floats, lags: Ints) -> Numbers:
        state = AverageState.of(main)
        sum_a, sum_b = state["sums"].T
        sums = Sums(state["rounds"], state["total"], sum_a, sum_b, state["variance"], state["rho"])
        found = infer(self.rule, sums, lags)
        side = (found.lower > 0) * 1.0 - (found.upper < 0)
        if self.rule.boundary == MIXTURE:
            side *= np.maximum(found.log_e_a, found.log_e_b) > 0
        kept = {name: getattr(sums, name) for name in SUMS}
        return found._asdict() | kept | _log_p(state["peaks"], lags) | {"side": side * (sums.rho > 0)}


class _StreamKernel(Kernel):
    trace_rows = _streams.TRACE_ROWS

    def path(self, trace: Floats, lags: Ints) -> Numbers:
        return _without_interval(trace[_streams.TRACE_LOG_E + A], trace[_streams.TRACE_LOG_E + B])

    def report(self, main: Floats, lags: Ints) -> Numbers:
        state = _streams.MergedState.of(main)
        numbers = _without_interval(*state["log_e"].T)
        log_p, level = _log_p(state["log_peak"], lags), math.log(self.p_level())
        side = (log_p["log_p_a"] <= level) * 1.0 - (log_p["log_p_b"] <= level)
        return numbers | dict.fromkeys(SUMS, numbers["variance"]) | log_p | {"side": side}


def _without_interval(log_e_a: Floats, log_e_b: Floats) -> Numbers:
    absent = dict.fromkeys(PATH_NUMBERS, np.full(len(log_e_a), np.nan))
    return absent | {"log_e_a": log_e_a, "log_e_b": log_e_b}


class PeriodwiseKernel(_MixtureKernel, _StreamKernel):
    def shapes(self, lag: int) -> Shapes:
        return {
            "main": (_streams.MergedState.width,),
            "sums": (AverageState.width + lag,),
            "streams": (lag, _streams.MixtureStream.width),
        }

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats) -> None:
        _streams.fold_periodwise(
            self.rule, state["main"], state["sums"], state["streams"], values, segments, traces
        )


@dataclass(frozen=True)
class BettingKernel(_StreamKernel):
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

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats) -> None:
        levels = log_lag_factors(segments.lags) - math.log(self.p_level())
        arrays = state["main"], state["totals"], state["streams"]
        _streams.fold_bets(self.sides, self.learn, levels, *arrays, values, segments, traces)
