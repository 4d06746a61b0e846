"""The folds as objects: the shape of their state, how to feed it, and what it says.

A state is a dictionary of float arrays whose first two axes are group and pair, all zeros at the start.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from savi_spark._compute import Floats, Ints
from savi_spark.stats import _fold, _streams
from savi_spark.stats._inference import infer
from savi_spark.stats._rule import (
    HOEFFDING,
    MIXTURE,
    RANGE,
    ROUNDS,
    TRACE_ROUNDS,
    Rule,
    Segments,
    lag_factor,
)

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
    log_k = log_lag_factors(lags)
    return {"log_p_a": np.minimum(log_k - peaks[:, 0], 0), "log_p_b": np.minimum(log_k - peaks[:, 1], 0)}


@dataclass(frozen=True)
class _MixtureKernel(Kernel):
    rule: Rule

    def p_level(self) -> float:
        return self.rule.alpha / (1 if self.rule.upper_only else 2)


class AverageKernel(_MixtureKernel):
    trace_rows = _fold.TRACE_ROWS
    keeps_traces = False

    def shapes(self, lag: int) -> Shapes:
        return {"main": (_fold.RING + (0 if self.rule.method in (RANGE, HOEFFDING) else lag),)}

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats) -> None:
        _fold.fold_average(
            self.rule, state["main"], values, segments, traces, np.empty(values.shape[2], np.int64)
        )

    def path(self, trace: Floats, lags: Ints) -> Numbers:
        return self._numbers([trace[TRACE_ROUNDS], *trace[_fold.TRACE_EVIDENCE :]], lags)

    def report(self, main: Floats, lags: Ints) -> Numbers:
        sums = np.ascontiguousarray(main[:, _fold.EVIDENCE : _fold.RHO + 1].T)
        numbers = self._numbers([main[:, ROUNDS], *sums], lags) | dict(zip(SUMS, sums, strict=True))
        side = (numbers["lower"] > 0) * 1.0 - (numbers["upper"] < 0)
        if self.rule.boundary == MIXTURE:
            side *= np.maximum(numbers["log_e_a"], numbers["log_e_b"]) > 0
        return numbers | _log_p(main[:, _fold.PEAK :], lags) | {"side": side * (numbers["rho"] > 0)}

    def _numbers(self, sums: list[Floats], lags: Ints) -> Numbers:
        lower, upper, log_e_a, log_e_b = infer(self.rule, sums, lags)
        return dict(zip(PATH_NUMBERS, (lower, upper, sums[3], log_e_a, log_e_b), strict=True))


class _StreamKernel(Kernel):
    trace_rows = _streams.TRACE_ROWS

    def path(self, trace: Floats, lags: Ints) -> Numbers:
        numbers = dict.fromkeys(PATH_NUMBERS, np.full(len(lags), np.nan))
        return numbers | {"log_e_a": trace[_streams.TRACE_LOG_E], "log_e_b": trace[_streams.TRACE_LOG_E + 1]}

    def report(self, main: Floats, lags: Ints) -> Numbers:
        numbers = self.path(main[:, _streams.LOG_E - _streams.TRACE_LOG_E :].T, lags)
        log_p, level = _log_p(main[:, _streams.LOG_PEAK :], lags), math.log(self.p_level())
        side = (log_p["log_p_a"] <= level) * 1.0 - (log_p["log_p_b"] <= level)
        return numbers | dict.fromkeys(SUMS, numbers["variance"]) | log_p | {"side": side}


class PeriodwiseKernel(_MixtureKernel, _StreamKernel):
    def shapes(self, lag: int) -> Shapes:
        return {"main": (_streams.WIDTH,), "sums": (_fold.RING + lag,), "streams": (lag, _streams.OWN + 3)}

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
        own = _streams.OWN + (2 if self.learn else 1) * bets
        return {"main": (_streams.WIDTH,), "totals": (bets, 2 if self.learn else 0), "streams": (lag, own)}

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats) -> None:
        levels = log_lag_factors(segments.lags) - math.log(self.p_level())
        arrays = state["main"], state["totals"], state["streams"]
        _streams.fold_bets(self.sides, self.learn, levels, *arrays, values, segments, traces)
