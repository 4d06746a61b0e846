"""The counter of lags agrees with a plain loop, and with the fold's own count from `issued`."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.sources.lag_counting import count_lag, lags_at_issue, steady_lag


def by_a_loop(rounds, issued, known):
    times = sorted(set(rounds))
    lags = []
    for time, issue in zip(rounds, issued, strict=True):
        usable = 0
        while usable < len(times) and all(known[rounds == times[usable]] <= issue):
            usable += 1
        lags.append(times.index(time) + 1 - usable)
    return lags


@pytest.mark.parametrize("as_times", [lambda days: days, lambda days: days.astype("M8[D]")])
def test_any_calendar_in_any_order(as_times):
    random = np.random.default_rng(0)
    for size in random.integers(0, 30, 200):
        rounds = random.integers(0, 40, size)
        issued, known = rounds - random.integers(-3, 9, size), rounds + random.integers(0, 4, size)
        times = {"issued": as_times(issued), "known": as_times(known)}
        right = by_a_loop(rounds, issued, known)
        assert lags_at_issue(as_times(rounds), **times).tolist() == right
        assert count_lag(as_times(rounds), **times) == max([0, *right])


@pytest.mark.parametrize("wait", [0.5, 1, 6, 7, 7.5, 14, 30])
def test_a_steady_lag_is_that_of_a_long_even_record(wait):
    starts = 7.0 * np.arange(20)
    assert steady_lag(wait, 7) == count_lag(starts, issued=starts, known=starts + wait)


def test_the_fold_counts_the_same_from_issue_times():
    random = np.random.default_rng(1)
    groups, right = [], []
    for site in range(40):
        days = random.integers(0, 150, 120)
        issued = days - random.integers(1, 2 + site, len(days))
        groups.append(pl.DataFrame({"site": site, "day": days, "made": issued}))
        right.append(count_lag(days, issued=issued, known=days))
    data = pl.concat(groups).with_columns(a=0.3, b=0.6, y=pl.col("day") % 2)
    result = savi.compare(data, forecasts=["a", "b"], outcome="y", time="day", by="site", issued="made")
    assert result.comparisons.sort("site")["lag"].to_list() == right
