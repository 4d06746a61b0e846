"""Where a new row can change an old round, a night still equals a run from scratch, and that one by hand."""

from functools import partial

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_matches, local
from tests.nightly.histories.questions import pick
from tests.nightly.histories.test_histories import NIGHTS, SEEDS, check_night
from tests.sources.layouts.backtests import START, backtest, by_hand
from tests.sources.layouts.logs import LONG, WIDE, logged, requests, with_maps


def shared_options(random, champion):
    return {
        "window": pick(random, ["30d"], 0.3),
        "since": pick(random, ["2024-02-05"], 0.3),
        "paths": pick(random, [1, 3], 0.3),
        "champion": pick(random, [champion], 0.5),
    }


def backtest_nights(random):
    """Yield each night's load, the options, and the table and the options that give the answer by hand."""
    stride, by = pick(random, [1, 2, 3]), pick(random, [["horizon"], ["store"], ["store", "horizon"]])
    options = shared_options(random, "ets") | {"by": by, "score": pick(random, ["absolute", "smape"])}
    lag = {"lag": "horizon" if "horizon" in by else 4, "lag_step": stride}
    loads = []
    for run in range(NIGHTS):
        models = pick(random, [["ets"], ["naive", "chronos"], ["ets", "naive"]]) if run else ["ets", "naive"]
        first = stride * int(random.integers(12)) * bool(run)
        load = backtest(range(first, first + 20 * stride, stride), run=run, models=models)
        has_failed = pl.Series(random.random(len(load)) < 0.05)
        load = load.with_columns(
            pl.when(~has_failed).then("forecast"), pl.col("actual") + run * pick(random, [0, 1])
        )
        loads.append(load.with_columns(pl.col(START).dt.date()))
        yield loads[-1], options | {"layout": "mmf"}, *by_hand(pl.concat(loads), **options, **lag)


def inference_nights(random, form=None):
    """The loads are cut anywhere, and hold the rows in nearly any order."""
    options = shared_options(random, "1") | {"time": "day", "derive": {"day": "CAST(ts AS DATE)"}, "lag": 2}
    log = logged(requests(400, int(random.integers(1000))), delay=pick(random, [40, 10**8]))
    log = log[np.argsort(np.arange(len(log)) + random.normal(0, 20, len(log)))]
    form, stored, long, start = form or random.random(), log, LONG, 0
    if form < 0.5:
        stored = with_maps(log)
    elif form < 0.75:
        stored, long = log.with_columns(q=1 - pl.col("p")), LONG | {"value": "q+p"}
    for end in np.sort(random.choice(range(600, len(log)), NIGHTS, replace=False)).tolist():
        rows = log[:end].with_columns(pl.col("ts").min().over("request"))
        wide = rows.pivot("model_id", index=["request", "ts", "label"], values="p")
        yield stored[start:end], options | long | {"layout": "inference"}, wide, options | WIDE
        start = end


def run_history(nights, seed, folder, engine):
    random, source, output = np.random.default_rng(seed), folder / "source", folder / "out"
    is_delta = random.random() < 0.5
    source.mkdir()
    for night, (load, options, rows, plain) in enumerate(nights(random)):
        if is_delta:
            load.write_delta(source, mode="append")
        else:
            load.write_parquet(source / f"{night}.parquet")
        stated = {name: value for name, value in options.items() if value is not None}
        savi.run(source=source, output=output, engine=engine if night == NIGHTS - 1 else "polars", **stated)
        scratch = savi.compare(source, **stated)
        assert_matches(scratch.comparisons, local(savi.compare(rows, **plain).comparisons))
        check_night(output, scratch)


@pytest.mark.parametrize("nights", [backtest_nights, inference_nights])
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed != SEEDS[0])) for seed in SEEDS[::4]]
)
def test_a_history(nights, seed, tmp_path):
    run_history(nights, seed, tmp_path, "polars")


def test_a_history_with_a_column_for_each_class(tmp_path):
    run_history(partial(inference_nights, form=0.6), 0, tmp_path, "polars")


@pytest.mark.spark
@pytest.mark.parametrize("nights", [backtest_nights, inference_nights])
def test_a_history_that_spark_ends(nights, spark, tmp_path):
    run_history(nights, 1, tmp_path, "spark")
