"""Models that share a request but not its timestamp give the answer of the wide table of requests."""

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same, local, once_on_spark, stored
from tests.init.jobs import comparisons, started, take_examples
from tests.sources.layouts.logs import LONG, WIDE, logged, requests, with_maps

BY_DAY = {"time": "day", "derive": {"day": "CAST(ts AS DATE)"}}
BY_HOUR = {"time": ["day", "hour"], "derive": BY_DAY["derive"] | {"hour": "hour(ts)"}}
TIMES = ["first_time", "last_time", "first_decided"]


@pytest.mark.parametrize(
    ("layout", "times", "engine"),
    once_on_spark(
        (None, {"time": "ts"}),
        ("inference", {"time": "ts"}),
        ("inference", BY_DAY | {"since": "2024-01-05", "until": "2024-03-01"}),
        ("inference", BY_HOUR),
    ),
    indirect=["engine"],
)
def test_a_request_has_its_earliest_time(layout, times, engine):
    wide = requests()
    with savi.compare(logged(wide), layout=layout, engine=engine, **LONG, **times) as result:
        right = savi.compare(wide, **WIDE, **times).comparisons
        assert_same(result.comparisons, right, check_dtypes=False)
        assert layout or local(result.comparisons)["discovery"].item() == "2"
        assert any("taken as one request" in note for note in result.notes)


def test_without_the_layout_a_few_requests_over_midnight_are_warned_of():
    result = savi.compare(logged(requests()), **LONG, **BY_DAY)
    assert result.comparisons["rows"].item() == 500
    assert "100 of the 600 values of 'request'" in result.notes[0] and "--layout inference" in result.notes[0]


def test_without_the_layout_answers_that_are_days_apart_are_not_paired():
    result = savi.compare(logged(requests(), delay=2 * 10**8), **LONG, time="ts")
    assert result.comparisons.is_empty() and any("--layout inference" in note for note in result.notes)


def test_runs_of_00_and_12_utc_are_not_paired_unasked():
    wide = requests().with_columns(ts=pl.datetime(2024, 1, 1) + pl.duration(days=pl.int_range(600)))
    runs = logged(wide, delay=12 * 3_600_000)
    result = savi.compare(runs, **LONG, time="ts")
    assert result.comparisons.is_empty()
    assert result.notes[0].startswith("Warning: 600 of the 600 values of 'request'")
    assert savi.compare(runs, **LONG, time="ts", layout="inference").comparisons["rows"].item() == 600


def test_where_some_requests_have_one_timestamp_only_those_count_and_a_warning_says_so():
    wide = requests()
    result = savi.compare(pl.concat([logged(wide[:100], delay=0), logged(wide[100:])]), **LONG, time="ts")
    right = savi.compare(wide[:100], **WIDE, time="ts").comparisons
    assert_same(result.comparisons, right.with_columns(pl.col("skipped") + 2 * 500))
    assert result.notes[0].startswith("Warning: 500 of the 600 values of 'request'")
    assert "--layout inference" in result.notes[0]


def test_ids_that_recur_are_no_requests():
    stations = logged(requests().with_columns(request=pl.int_range(600) % 5))
    assert savi.compare(stations, **LONG, time="ts").comparisons.is_empty()
    with pytest.raises(savi.InputError, match="more than one forecast"):
        savi.compare(stations, **LONG, time="ts", layout="inference")


def test_rows_without_a_request_are_not_paired():
    long = logged(requests()).with_columns(pl.col("request").replace(["r0", "r1"], None))
    assert savi.compare(long, **LONG, time="ts").comparisons["rows"].item() == 598


@pytest.mark.parametrize("layout", [None, "inference"])
def test_a_traffic_split_is_refused_with_its_reason(layout):
    split = logged(requests()).filter(pl.col("request").rank("dense") % 2 == pl.col("model_id") - 1)
    with pytest.raises(savi.InputError, match=r"600 requests was answered by one model.* traffic split"):
        savi.compare(split, layout=layout, **LONG, **BY_DAY)
    against = {"reference": "constant:0.5", "baseline": "constant:0.5"}
    assert len(savi.compare(split, layout=layout, **LONG, **BY_DAY, **against).comparisons) == 2
    assert len(savi.calibration(split, layout=layout, **LONG, **BY_DAY).calibration) == 2


@pytest.mark.parametrize(("layout", "times"), [(None, {"time": "ts"}), ("inference", BY_DAY)])
def test_a_request_may_be_split_between_nights(layout, times, tmp_path):
    long = with_maps(logged(wide := requests()))
    job = {"source": tmp_path / "log", "output": tmp_path / "out", "layout": layout, **LONG, **times}
    for load in (long[:599], long[599:]):
        load.write_delta(job["source"], mode="append")
        savi.run(**job)
    assert savi.run(**job).outcome == "unchanged"
    assert_same(stored(job["output"], "comparisons"), savi.compare(wide, **WIDE, **times).comparisons)


@pytest.mark.parametrize("form", ["plain", "maps", "milliseconds"])
def test_init_finds_the_requests(form, tmp_path):
    long = logged(wide := requests()).with_columns(prediction=pl.col("p").round().cast(pl.Int64))
    long = with_maps(long) if form == "maps" else long
    long = long.with_columns(pl.col("ts").dt.epoch("ms")) if form == "milliseconds" else long
    long.write_parquet(tmp_path / "log.parquet")
    keys, _ = started(tmp_path / "log.parquet", tmp_path)
    assert {key: keys[key] for key in ("layout", *LONG)} == LONG | {"layout": "inference", "ids": ["request"]}
    assert list(keys["open"]) == ["lag"]
    take_examples(tmp_path)
    right = savi.compare(wide, **WIDE, **BY_DAY, lag=2, method="long_run").comparisons
    assert_same(comparisons(tmp_path).drop(TIMES), right.drop(TIMES))
