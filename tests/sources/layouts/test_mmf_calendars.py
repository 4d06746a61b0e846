"""On uneven calendars the lag is counted from shared actuals, and is never below the true one."""

import datetime

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.sources.layouts.backtests import FIRST_RUN, START
from tests.sources.layouts.test_mmf import lags_of

_FIRST_DAY = np.datetime64("2024-01-01")
_ACTUALS = {
    "amounts": lambda random, count: random.gamma(20, 2, count),
    "counts": lambda random, count: random.poisson(3, count),
    "mostly zero": lambda random, count: random.poisson(0.2, count),
    "constant": lambda _, count: np.full(count, 5),
    "periodic": lambda random, count: np.resize(random.random(random.integers(2, 6)), count),
}


def trading_days(random, count):
    days = _FIRST_DAY + np.arange(2 * count)
    return days[np.is_busday(days) & (random.random(len(days)) > 0.05)][:count]


def evaluation(days, starts, length, series, runs=None, revised=lambda actuals, run: actuals):
    """Give two models' windows. `starts` are positions among the `days`, and `runs` has the run of each."""
    rows = [
        (store, days[start].item(), revised(truth[start : start + length] * 1.0, run).tolist(), int(run))
        for store, truth in enumerate(series)
        for start, run in zip(starts, np.zeros(len(starts)) if runs is None else runs, strict=True)
    ]
    windows = pl.DataFrame(rows, ["store", START, "actual", "run_date"], orient="row")
    windows = windows.with_columns(run_date=FIRST_RUN + pl.col("run_date") * datetime.timedelta(1))
    models = {"ets": 1, "naive": 2}.items()
    return pl.concat(
        windows.with_columns(model=pl.lit(name), forecast=pl.col("actual") + bias) for name, bias in models
    )


def true_lags(starts, length):
    return [
        max(sum(first <= other < first + horizon for other in starts) for first in starts)
        for horizon in range(1, length + 1)
    ]


@pytest.mark.parametrize(("stride", "length"), [(3, 10), (5, 10), (2, 6)])
def test_trading_days_get_their_own_lag_even_beside_a_series_of_zeros(stride, length):
    random, starts = np.random.default_rng(0), range(0, 180, stride)
    table = evaluation(trading_days(random, 200), starts, length, [np.zeros(200), random.random(200)])
    assert lags_of(table) == true_lags(starts, length)
    notes = savi.compare(table, layout="mmf", lag_step=stride).notes
    assert not any("stated lag" in note for note in notes)
    notes = savi.compare(table, layout="mmf", lag_step=stride + 1).notes
    assert any("stated lag" in note for note in notes)


def test_windows_from_the_first_of_each_month_do_not_overlap():
    days = _FIRST_DAY + np.arange(400)
    starts = np.flatnonzero(days == days.astype("datetime64[M]"))[:12]
    assert lags_of(evaluation(days, starts, 28, [np.random.default_rng(0).random(400)])) == [1] * 28


def test_windows_of_one_run_overlap_though_each_is_slightly_revised():
    random = np.random.default_rng(0)
    days, truth = _FIRST_DAY + np.arange(60), random.gamma(20, 2, 60)
    table = evaluation(
        days,
        range(0, 40, 2),
        8,
        [truth],
        revised=lambda actuals, _: actuals + random.normal(0, 0.1, len(actuals)),
    )
    assert lags_of(table) == [1, 1, 2, 2, 3, 3, 4, 4]


def random_backtest(seed):
    """Give a table on a random calendar, its true lags, and whether its actuals must show them."""
    random, count = np.random.default_rng(seed), 160
    calendars = [
        trading_days(random, count),
        _FIRST_DAY + np.arange(count),
        _FIRST_DAY + np.cumsum(random.choice([1, 1, 1, 2, 9], count)),
        (_FIRST_DAY.astype("datetime64[M]") + np.arange(count)).astype("datetime64[D]"),
    ]
    length, stride = random.integers(2, 11), random.integers(1, 7)
    starts = np.cumsum(random.integers(stride if random.random() < 0.6 else 1, stride + 1, 24))
    kinds = random.choice(list(_ACTUALS), random.integers(1, 3))
    order = np.arange(len(starts))
    runs = [0 * order, order % 2, order // 8, order][random.integers(4)]
    revision = random.choice([0, 0, 7])
    series = [_ACTUALS[kind](random, count) for kind in kinds]
    days = calendars[random.integers(len(calendars))]
    table = evaluation(days, starts, length, series, runs, lambda actuals, run: actuals + revision * run)
    return table, true_lags(starts, length), set(kinds) == {"amounts"} and not runs.any()


def test_the_lag_is_never_below_the_true_one():
    wrong = {}
    # The last two interleave their runs, so that no pair of one run is as near as the nearest windows.
    for seed in (*range(24), 226, 264):
        table, right, is_plain = random_backtest(seed)
        lags = lags_of(table)
        if np.less(lags, right).any() or (is_plain and lags != right):
            wrong[seed] = lags, right
    assert wrong == {}
