"""Limits and windows give the right rows at the far ends of time, and when a bad row lies there."""

import datetime

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import savi_spark as savi
from savi_spark.sources.steps.periods import limits_of
from savi_spark.spec.options import Spec
from tests.helpers import START, local

KEYS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}
STEP = pl.int_range(pl.len())
_RANDOM = np.random.default_rng(0)
DATES = pl.DataFrame({"y": _RANDOM.integers(0, 2, 200), "a": _RANDOM.random(200), "b": _RANDOM.random(200)})
DATES = DATES.with_columns(t=pl.lit(START) + pl.duration(days=STEP))
INSTANTS = DATES.with_columns(pl.col("t").cast(pl.Datetime("us")))
INTEGERS = DATES.with_columns(t=STEP)
FLOATS = DATES.with_columns(t=STEP + 0.5)


def rows_used(data, **options):
    return local(savi.compare(data, **KEYS | options).comparisons)["rows"].item()


def with_row(data, time, **values):
    row = data.head(1).with_columns(t=pl.lit(time).cast(data["t"].dtype), **values)
    return pl.concat([data, row], how="vertical_relaxed")


@pytest.mark.parametrize("data", [DATES, INSTANTS])
@pytest.mark.parametrize(
    "options",
    [
        {"since": "0001-01-01", "until": "9999-12-31"},
        {"since": "0001-01-01T00:00+14:00", "until": "9999-12-31T23:59:59.999999-12:00"},
        {"window": "10000y"},
        {"window": "999999d"},
    ],
)
def test_the_ends_of_the_calendar_take_in_everything(data, options):
    assert rows_used(data, **options) == 200


@pytest.mark.parametrize("data", [INTEGERS, FLOATS])
@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"since": -(10**30), "until": 10**30}, 200),
        ({"since": -1e308, "until": 2**63}, 200),
        ({"since": 9.6, "until": 19.6}, 10),
        ({"window": 1e308}, 200),
        ({"window": 1e-300}, 1),
        ({"window": 5e-324}, 1),
    ],
)
def test_huge_and_tiny_numbers(data, options, rows):
    assert rows_used(data, **options) == rows


def test_huge_integer_times():
    first = 1_700_000_000_000_000_001
    data = DATES.with_columns(t=first + STEP * 1_000_000)
    assert rows_used(data, since=first + 1_000_000, until=first + 10_000_000) == 10
    assert rows_used(DATES.with_columns(t=first + STEP), window=10) == 11


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATES, {"window": "100000y"}, "longer than the limit of 10,000 years"),
        (INSTANTS, {"window": "999999w"}, "longer than the limit"),
        (DATES, {"since": "9999-12-31T23:00"}, "is empty"),
        (INSTANTS, {"since": "9999-12-31T23:00-12:00"}, "is empty"),
        (INSTANTS, {"until": "0001-01-01T00:00+14:00"}, "is empty"),
        (INTEGERS, {"since": 10**30}, "is empty"),
        (INTEGERS, {"until": -(10**30)}, "is empty"),
        (with_row(DATES, 6_000_000), {"window": "7d"}, "after the year 9999"),
        (with_row(FLOATS, np.inf), {"window": 7}, "is not a time"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(data, **KEYS, **options)


@pytest.mark.parametrize("data", [DATES, INSTANTS])
@pytest.mark.parametrize("window", ["1s", "60d", "1y"])
def test_a_window_in_the_year_9999(data, window):
    result = savi.compare(with_row(data, datetime.date.max), **KEYS, window=window)
    assert result.comparisons["rows"].item() == 1
    assert "far after all the rest: 9999-12-31" in result.notes[0]


def test_limits_are_plain_values_of_the_times_type():
    def limits(kind, **options):
        return limits_of(Spec.of(KEYS | options), kind)

    days = {"since": "2024-01-01T06:00", "until": "2024-01-05"}
    assert limits(pa.date32(), **days) == (datetime.date(2024, 1, 2), datetime.date(2024, 1, 5))
    assert [time.isoformat() for time in limits(pa.timestamp("us", "UTC"), **days)] == [
        "2024-01-01T06:00:00+00:00",
        "2024-01-05T23:59:59.999999+00:00",
    ]
    assert limits(pa.int64(), since=1.5) == (2, None)
    assert limits(pa.float64(), until=1.5) == (None, 1.5)


@pytest.mark.parametrize("bad", [{"y": 7}, {"a": 1.5}, {"b": np.inf}])
@pytest.mark.parametrize("time", [datetime.date(2204, 1, 1), datetime.date(2024, 12, 1)])
def test_a_row_that_is_skipped_does_not_move_the_window(bad, time):
    data = pl.concat([DATES] * 2)
    result = savi.compare(with_row(data, time, **bad), **KEYS, window="60d", bad_rows="skip")
    assert (result.comparisons["rows"].item(), len(result.rejected)) == (2 * 63, 1)
    assert "has moved there" not in "".join(result.notes)


def test_bad_rows_after_the_window_still_stop_a_run_unless_they_are_strays():
    spoilt = DATES.with_columns(y=pl.when(STEP < 150).then("y").otherwise(7))
    with pytest.raises(savi.InputError, match="50 of"):
        savi.compare(spoilt, **KEYS, window="7d", bad_rows="skip")


def test_far_times_on_both_engines(engine, tmp_path):
    stray = datetime.date(2204, 1, 1)
    with_row(DATES, stray, y=7).write_parquet(path := tmp_path / "a.parquet")
    limits = {"since": "0001-01-01", "until": "9999-12-31", "bad_rows": "skip", "engine": engine}
    assert rows_used(path, window="60d", **limits) == 63
    with_row(INSTANTS, stray).write_parquet(path := tmp_path / "b.parquet")
    result = savi.compare(path, **KEYS, **limits)
    assert local(result.comparisons)["rows"].item() == 201
    assert "far after all the rest: 2204-01-01" in result.notes[0]
