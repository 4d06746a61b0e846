"""Lags are counted here, from the times at which forecasts are issued and outcomes become known.

A forecast's lag is the number of rounds whose outcomes are still unknown when it is issued, its own round
included. So it is 1 if the round before is known by then. An outcome that becomes known at the very time of
issue counts as known. A group takes the largest lag of its forecasts, since too small a lag gives false
discoveries, while too large a one only costs power.

Layouts, grids and `savi init` differ only in how they find those times. The fold makes the same count from
the column `issued`, a row at a time, in a kernel that the tests hold to this module.

Four daily rounds are each forecast two days ahead:

>>> days = np.array([10, 11, 12, 13])
>>> lags_at_issue(days, issued=days - 2, known=days).tolist()
[1, 2, 2, 2]
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Ints
from savi_spark.support.notices import note

HORIZON = "horizon"
LAGS_OF_HORIZONS = note(
    "lags_of_horizons",
    "The lag of each horizon was counted from a hub's dates, or from the overlap of backtest windows.",
    "To state it instead, pass `--lag` or `--lag-step`.",
)


def lags_at_issue(rounds: NDArray[Any], *, issued: NDArray[Any], known: NDArray[Any]) -> Ints:
    """Count the lag of each forecast of one group.

    The arrays have an entry for each forecast, in any order, and no NaN or NaT. `rounds` orders the rounds,
    and forecasts with the same value share one. `issued` and `known` are numbers or instants on one scale.
    Outcomes are used in order, so a round counts as known only once it and all earlier rounds are. A forecast
    that is issued after its own round is known has a lag of 0 or less.
    """
    order = np.argsort(rounds, kind="stable")
    in_order = rounds[order]
    ends_round = np.ones(len(rounds), dtype=np.bool_)
    ends_round[:-1] = in_order[1:] != in_order[:-1]
    known_by = np.maximum.accumulate(known[order])[ends_round]
    rounds_so_far = np.searchsorted(in_order[ends_round], rounds, "right")
    return rounds_so_far - np.searchsorted(known_by, issued, "right")


def count_lag(rounds: NDArray[Any], *, issued: NDArray[Any], known: NDArray[Any]) -> int:
    """Count a group's lag, which is the largest of its forecasts'. It is 0 if none needs a lag."""
    return int(lags_at_issue(rounds, issued=issued, known=known).max(initial=0))


def steady_lag(wait: float, gap: float) -> int:
    """Give the count for endless rounds that are `gap` apart, each known `wait` after it is forecast.

    It serves where the record is too short to show the lag, or where only the least gap is known.
    """
    return math.ceil(wait / gap)


class HorizonLags(NamedTuple):
    """These are the lags that a layout has found for a source with several horizons."""

    # The lag where a round pools all horizons.
    pooled: float
    # The lag of each horizon, where the horizons are separate groups.
    by_horizon: Mapping[float, int] | None = None

    def lag_option(self, spec: Spec) -> float | str:
        """Give the value of `lag`: the stated one, else the horizon if it is a key, else the pooled lag."""
        if spec.lag is not None:
            return spec.lag
        return HORIZON if HORIZON in spec.by else float(self.pooled)

    def in_use(self, spec: Spec) -> Mapping[float, int] | None:
        """Give the lag of each horizon, unless horizons are pooled or the options state their lags."""
        return self.by_horizon if self.lag_option(spec) == HORIZON and spec.lag_step is None else None
