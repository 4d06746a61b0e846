"""Many Model Forecasting's evaluation table gives the answer of its latest runs, unpacked by hand."""

import datetime
import re

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same, local, stored
from tests.init.jobs import comparisons, started, take_examples
from tests.sources.layouts.backtests import START, backtest, by_hand

EVERY_OTHER = range(0, 40, 2)


def changed(table, where, **columns):
    return table.with_columns(
        pl.when(where).then(value).otherwise(name).alias(name) for name, value in columns.items()
    )


@pytest.fixture(scope="module")
def runs():
    """Three runs overlap. The last has a model of its own, longer windows, and copies of its rows."""
    second = backtest(range(20, 60, 2), run=1, models=["naive"])
    is_failed = pl.col(START) == second[START][0]
    second = changed(second, is_failed & (pl.col("store") == "x"), forecast=pl.lit([]))
    second = changed(second, is_failed & (pl.col("store") == "y"), forecast=None, actual=None)
    third = backtest(range(10, 60, 2), run=2, models=["chronos"], length=5)
    return pl.concat([third, backtest(EVERY_OTHER), second, third]).sample(fraction=1, shuffle=True, seed=0)


def check(result, table, **options):
    rows, plain = by_hand(table, **options)
    assert_same(result.comparisons, savi.compare(rows, **plain).comparisons, check_dtypes=False)


@pytest.mark.parametrize(
    ("stated", "right"),
    [
        ({}, {"lag": "horizon", "lag_step": 2}),
        ({"by": "horizon", "reference": "blend"}, {"lag": "horizon", "lag_step": 2}),
        ({"by": "store", "since": "2024-02-10", "score": "smape"}, {"lag": 3}),
    ],
)
def test_the_latest_run_of_each_window_counts(runs, stated, right):
    result = savi.compare(runs, layout="mmf", **stated)
    check(result, runs, **stated, **right)
    assert any("no forecast from naive in 2 windows" in note for note in result.notes)
    assert [note for note in result.notes if note.startswith("Warning")] == []


@pytest.mark.spark
def test_spark_reads_a_frame_and_a_catalog_table(runs, spark, tmp_path):
    """The random histories read a path."""
    table = runs.with_columns(pl.col(START, "run_date").dt.replace_time_zone("UTC"))
    table.write_delta(path := str(tmp_path / "evaluation"))
    spark.sql(f"CREATE TABLE mmf_evaluation USING delta LOCATION '{path}'")
    for source in (spark.table("mmf_evaluation"), "mmf_evaluation"):
        with savi.compare(source, layout="mmf", engine="spark") as result:
            rows, plain = by_hand(table, lag="horizon", lag_step=2)
            right = savi.compare(rows, **plain).comparisons.drop("first_time", "last_time", "first_decided")
            assert_same(local(result.comparisons).select(right.columns), right, check_dtypes=False)
    spark.sql("DROP TABLE mmf_evaluation")


def lags_of(table, **options):
    result = savi.compare(table, **{"layout": "mmf", "by": "horizon"} | options)
    return result.comparisons.group_by("horizon").agg(pl.col("lag").max()).sort("horizon")["lag"].to_list()


@pytest.mark.parametrize("step", ["1h", "1d", "1w", "1mo"])
@pytest.mark.parametrize("stride", [1, 3, 7, 24])
def test_the_lag_counts_the_windows_that_overlap(step, stride):
    table = backtest(range(0, 6 * stride, stride), step=step, length=8, series="x")
    assert lags_of(table) == [min(-(-horizon // stride), 6) for horizon in range(1, 9)]


def test_the_lag_of_irregular_windows():
    weekly = backtest(range(0, 70, 7), length=8)
    # A second run, three days later, has its windows between the first's.
    assert lags_of(pl.concat([weekly, backtest(range(3, 70, 7), length=8, run=1)])) == [
        1,
        1,
        1,
        2,
        2,
        2,
        2,
        3,
    ]
    # A series that ends on another day has windows of its own, which count only where series are pooled.
    both = pl.concat([weekly, backtest(range(3, 70, 7), length=8, series="z")])
    assert lags_of(both) == [1, 1, 1, 2, 2, 2, 2, 3]
    assert lags_of(both, by=["store", "horizon"]) == [1] * 7 + [2]
    # Each run has one window.
    assert lags_of(pl.concat(backtest([7 * run], length=16, run=run) for run in range(6)))[6:8] == [1, 2]
    # The clocks change on 31 March.
    daily = backtest(range(50, 70), length=8).with_columns(
        pl.col(START).dt.replace_time_zone("Europe/Berlin")
    )
    assert lags_of(daily) == list(range(1, 9))
    # Business days are uneven steps.
    days = pl.lit(datetime.date(2024, 1, 1)).dt.add_business_days(pl.col(START).rank("dense"))
    assert lags_of(backtest(range(30), length=8).with_columns(days.alias(START))) == list(range(1, 9))


def test_steady_actuals_get_the_safe_lag_and_a_stated_one_is_checked():
    table = backtest(EVERY_OTHER).with_columns(actual=pl.lit([0.0] * 4))
    assert lags_of(table) == [1, 2, 3, 4]
    assert any("--lag-step" in note for note in savi.compare(table, layout="mmf").notes)
    assert lags_of(table.with_columns(actual=pl.lit([40.0] * 4)), lag_step=2, strict=True) == [1, 1, 2, 2]
    with pytest.raises(
        savi.InputError, match="stated lag is 1 round at horizon 4, where the windows overlap for 2"
    ):
        savi.compare(backtest(EVERY_OTHER), layout="mmf", lag=1, strict=True)


def test_revised_actuals_come_from_the_latest_run_with_a_warning():
    first = backtest(EVERY_OTHER)
    again = backtest(range(30, 40, 2), run=1, models=["ets"]).with_columns(pl.col("actual") + 1)
    result = savi.compare(table := pl.concat([again, first]), layout="mmf")
    check(result, table, lag="horizon", lag_step=2)
    assert "disagree about 'actual' in 40 places" in result.notes[0]
    single = pl.col("actual").cast(pl.List(pl.Float32)).cast(pl.List(pl.Float64))
    savi.compare(changed(first, pl.col("model") == "ets", actual=single), layout="mmf", strict=True)


_ONE_ROW = pl.int_range(pl.len()) == 2
_PLACE = "store=x, backtest_window_start_date=2024-02-02"
_SHORT = {"forecast": pl.col("forecast").list.head(3), "actual": pl.col("actual").list.head(3)}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: changed(table, _ONE_ROW, use_case=pl.lit("it's")), "it's, sales.*use_case = 'it..s'"),
        (lambda table: changed(table, _ONE_ROW, run_date=None), f"'run_date' is null in 1 place:.*{_PLACE}"),
        (
            lambda table: changed(table, _ONE_ROW, actual=_SHORT["actual"]),
            f"differ in length in 1 place:.*{_PLACE}",
        ),
        (lambda table: changed(table, _ONE_ROW, **_SHORT), "one run of ets has windows of 3 to 4 values"),
        (
            lambda table: changed(table, _ONE_ROW, actual=pl.col("actual") + 1),
            f"conflicting values.*{_PLACE}",
        ),
        (
            lambda table: pl.concat([table, table[2].with_columns(pl.col("forecast") + 1)]),
            f"same run_date in 1 place:.*{_PLACE}",
        ),
        (lambda table: table.with_columns(pl.col("actual").list.first()), "'actual' must hold an array"),
        (
            lambda table: table.select(pl.lit(1).alias("chain"), pl.all()),
            "--ids. The candidates are chain, store",
        ),
        (lambda table: changed(table, _ONE_ROW, **{START: None}), "has missing times"),
    ],
)
def test_what_could_be_misread_is_refused(spoil, message):
    with pytest.raises(savi.InputError, match=re.compile(message, re.DOTALL)):
        savi.compare(spoil(backtest(EVERY_OTHER)), layout="mmf", strict=True)


def test_the_series_may_have_any_name_and_place(runs):
    right = savi.compare(runs, layout="mmf", by="horizon").comparisons
    moved = runs.select(pl.exclude("store"), pl.col("store").alias("item id"))
    assert_same(
        pl.from_pandas(savi.compare(moved.to_pandas(), layout="mmf", by="horizon").comparisons),
        right,
        check_dtypes=False,
    )
    extra = moved.with_columns(region=pl.lit("north"))
    assert_same(savi.compare(extra, layout="mmf", by="horizon", ids="item id").comparisons, right)


def test_init_asks_for_the_use_case_and_a_new_run_replaces_old_windows(tmp_path):
    first = backtest(EVERY_OTHER)
    other = backtest(range(5), run=5, step="1w").with_columns(use_case=pl.lit("visits"))
    pl.concat([first, other]).write_delta(source := tmp_path / "evaluation")
    keys, _ = started(source, tmp_path)
    assert (keys["layout"], keys["ids"], keys["by"], keys["paths"]) == ("mmf", ["store"], ["horizon"], 1)
    assert list(keys["open"]) == ["filter"]
    take_examples(tmp_path)
    before = comparisons(tmp_path)
    assert savi.run(tmp_path / "job.toml").outcome == "unchanged"
    (second := backtest(range(10, 50, 2), run=1)).write_delta(source, mode="append")
    after = comparisons(tmp_path, verify=True)
    assert (set(before["rounds"]), set(after["rounds"])) == ({20}, {25})
    rows, plain = by_hand(pl.concat([first, second]), by="horizon", lag="horizon", lag_step=2)
    columns = ["horizon", "model_a", "model_b", "lag", "loss_a", "loss_b"]
    assert_same(after.select(columns), savi.compare(rows, **plain).comparisons.select(columns))
    assert len(stored(tmp_path / "savi-results", "paths")) == 4 * 25
