"""A time far from all the rest is warned of, and a sound archive is not."""

import datetime
import re

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import savi_spark as savi
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.fold import fold_batches
from savi_spark.folding.monitors.stray_times import TIMES_KEPT, TimeEnds
from savi_spark.folding.plan import Plan
from savi_spark.spec.fold_options import FoldOptions
from tests.helpers import AIRPORTS, START

KEYS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}


def dates(steps):
    return [START + datetime.timedelta(int(step)) for step in steps]


def digits(times, spelling):
    return [int(time.strftime(spelling)) for time in times]


def strays_in(result):
    return [note for note in result.notes if "all the rest" in note]


def warnings(times, **options):
    random, count = np.random.default_rng(0), len(times)
    rows = {"t": times, "y": random.integers(0, 2, count), "a": random.random(count), "b": [0.5] * count}
    return strays_in(savi.compare(pl.DataFrame(rows), **KEYS, **options))


@pytest.mark.parametrize("has_window", [False, True])
@pytest.mark.parametrize(
    ("times", "named"),
    [
        (dates([*range(200), 65_743]), "1 time far after all the rest: 2204-01-01"),
        (
            dates([*range(20), 366, 367, 65_743]),
            "3 times far after all the rest: 2025-01-01, 2025-01-02, 2204",
        ),
        (dates([-36_525, *range(200)]), "1 time far before all the rest: 1924-01-01"),
        ([*range(200), 2000], "1 time far after all the rest: 2000"),
        ([-9999.0, *np.arange(200) / 2], "1 time far before all the rest: -9999"),
        ([*digits(dates(range(500)), "%Y%m%d"), 22040101], "1 time far after all the rest: 22040101"),
    ],
)
def test_a_stray_time_is_named_and_the_remedy_works(times, named, has_window):
    length = "30d" if isinstance(times[0], datetime.date) else 30
    window = {"window": length} if has_window else {}
    (warning,) = warnings(times, **window)
    assert named in warning
    assert ("The window has moved there" in warning) == (has_window and "after" in named)
    option, value = re.search(r"pass --(\w+) (\S+),", warning).groups()
    assert not warnings(times, **window, **{option: value})


def test_strays_at_both_ends_of_a_short_archive():
    assert len(warnings(dates([-36_525, *range(20), 36_525]))) == 2


@pytest.mark.parametrize(
    "times",
    [
        dates([*range(180), *range(365, 545), 730]),  # A season has just begun.
        dates([*range(30), *range(1461, 1491), 2922]),  # So has a tournament held every four years.
        [datetime.date(year, 1, 1) for year in (*range(1980, 2010), 2020)],
        [*range(1980, 2010), 2020],
        digits(dates(range(300, 367)), "%Y%m%d"),
        [*range(202401, 202413), 202501],
        dates([0, 1, 1000]),
        dates([*range(200), *range(1000, 1004)]),
    ],
)
def test_sound_archives_are_not_warned_of(times):
    assert not warnings(times)


def test_nor_are_real_ones(airports, games):
    assert not strays_in(savi.compare(airports, **AIRPORTS))
    for time in ("date", "game"):
        assert not warnings(games[time])


@pytest.mark.parametrize("order", [np.sort, np.flip, np.asarray])
def test_the_ends_are_found_in_any_order_and_any_batches(order):
    times = order(np.random.default_rng(0).integers(-300, 300, 5000) * 86_400_000_000)
    # Each row is a group, so that any order will do.
    rows = pa.table({"k0": np.arange(5000), "t0": times, "f0_0": np.ones(5000), "f1_0": np.ones(5000)})
    options = FoldOptions.of({"forecasts": ["a", "b"], "time": "t", "by": "row", "score": "loss"})
    counts = fold_batches(Plan.of(Canonical.of(options, rows.schema)), rows.to_batches(715)).counts
    distinct = np.unique(times).tolist()
    assert counts.summary(TimeEnds) == TimeEnds(distinct[:TIMES_KEPT], distinct[::-1][:TIMES_KEPT])
