"""The sums of Spark SQL are held to the array formulas, and its doubts to the fold's refusals."""

import itertools
import math

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines import computing
from savi_spark.folding.pooling import pooled_rows
from savi_spark.folding.rows import sample
from savi_spark.folding.rows.pooled import PROBLEMS, SUMS, PooledSums
from savi_spark.routing.choice import ROUTES
from tests import naive
from tests.engines.spark.test_engine import on_spark
from tests.engines.spark.test_shuffling import planned
from tests.helpers import OPTIONS, archive, assert_matches, assert_same, local
from tests.nightly.jobs import Nightly
from tests.routing.test_running import route_of

pytestmark = pytest.mark.spark
ROWS = archive(days=40, copies=12, gaps=0.05)
CHANCES = {"forecasts": ["a", "b"], "outcome": "y", "time": "day"}
AMOUNTS = {"forecasts": ["u", "v", "c"], "outcome": "amount", "time": "day"}
ODD = [None, math.nan, math.inf, -math.inf, -1.0, -1e-8, -0.0, 0.0, 0.5, 1.0, 1 + 1e-12, 2.0, -999.0, 1e200]
# Each has one of the everyday scores, and together they have every option that the expressions must heed.
QUESTIONS = [
    CHANCES | {"weight": "w", "where": "chosen", "missing": [-999]},
    CHANCES | {"method": "bernstein", "bound": 0.9},
    AMOUNTS | {"score": "absolute", "weight": "w", "baseline": "v"},
    AMOUNTS | {"score": "squared"},
    AMOUNTS | {"score": "squared:-0.5,90", "where": "chosen"},
    {"forecasts": ["u", "v"], "time": "day", "score": "loss", "method": "hoeffding", "bound": 8},
]


def with_odd_values(columns):
    """Forty ordinary rounds; then a round for each odd value in each column, in one row of three."""
    rows = ROWS.with_columns(pl.col("day").rank("dense"), pl.col("chosen", "y")).cast(
        dict.fromkeys(["day", "chosen", "y"], pl.Float64)
    )
    rows = rows.with_columns(pl.col("a", "b").clip(0.1, 0.9), pl.col("u", "v").clip(0, 7))
    usual = rows.drop_nulls().filter(pl.col("w") > 0, chosen=1).head(3)
    rounds = [
        usual.with_columns(day=100.0 + index).with_columns(
            pl.when(pl.int_range(3) == 1).then(pl.lit(value, pl.Float64)).otherwise(name).alias(name)
        )
        for index, (name, value) in enumerate(itertools.product(columns, ODD))
    ]
    odd_times = usual.with_columns(day=pl.Series([None, math.inf, -math.inf]))
    return pl.concat([rows, *rounds, odd_times])


@pytest.mark.parametrize("options", QUESTIONS, ids=lambda options: options.get("score", "brier"))
def test_the_expressions_give_the_sums_of_the_arrays_and_doubt_all_that_is_refused(options, spark, tmp_path):
    from savi_spark.engines.spark import pooling

    columns = [
        *options["forecasts"],
        *(options[key] for key in ("outcome", "weight", "where") if key in options),
    ]
    shuffle, rows = planned(with_odd_values(columns), **options)
    plan, frame = shuffle.plan, on_spark(spark, pl.DataFrame(rows), tmp_path)
    assert pooling.can_pool_in_sql(plan, frame)
    found = pl.DataFrame(
        [row.asDict() for row in pooling.pooled_in_sql(plan, frame).collect()], infer_schema_length=None
    )
    found, refused = found.partition_by("t0", as_dict=True), 0
    for time, in_round in pl.DataFrame(rows).partition_by("t0", as_dict=True).items():
        expected = pooled_rows(plan, in_round.to_arrow().cast(rows.schema))
        is_doubtful = found[time][PROBLEMS].is_not_null().any()
        if expected[PROBLEMS].null_count == 0:
            assert is_doubtful, in_round
            refused += 1
        elif is_doubtful:  # A doubt costs only time, and ordinary values must raise none.
            assert (
                time[0] >= 100 and in_round.select(pl.max_horizontal(pl.exclude("t0")).max()).item() > 1e70
            ), in_round
        else:
            ours = PooledSums.of(plan, np.sum(found[time][SUMS].to_list(), axis=0)[None])
            theirs = PooledSums.of(plan, np.array(expected[SUMS].to_pylist()))
            # The arrays take the moments of a few rows only, which are all the rows of a small round.
            for name in set(ours._fields) - ({"moments"} if len(in_round) > 16 else set()):
                np.testing.assert_allclose(
                    getattr(ours, name), getattr(theirs, name), 1e-12, 1e-12, err_msg=name
                )
            assert (ours.moments[..., sample.ROWS] >= theirs.moments[..., sample.ROWS]).all()
    assert 3 + 2 * len(columns) <= refused < len(found) - 40


@pytest.fixture
def log(caplog):
    caplog.set_level("INFO", "savi_spark")
    return caplog


@pytest.mark.parametrize("is_fetched", [True, False])
def test_a_frame_of_large_rounds_is_pooled_in_sql(is_fetched, spark, tmp_path, monkeypatch, log):
    if not is_fetched:  # The driver is tried first, and finds the sums too many.
        monkeypatch.setattr(computing, "MOST_LOCAL_BYTES", 1000)
    options = OPTIONS | {"weight": "w", "method": "adaptive"}
    with savi.compare(on_spark(spark, ROWS, tmp_path).repartition(3), **options, champion="c") as found:
        assert route_of(found) == ("sql_sums/driver" if is_fetched else "sql_sums/shuffle")
        assert log.text.count("pooling in SQL") == 1
        expected = savi.compare(ROWS, **options, champion="c")
        assert (found.verdict, found.notes) == (expected.verdict, expected.notes)
        assert_same(found.comparisons, expected.comparisons)
        assert (
            local(found.choices)
            .sort("site", "lead")["model"]
            .equals(expected.choices.sort("site", "lead")["model"])
        )
        plain = naive.compare(ROWS, **options)["comparisons"]
        assert_matches(found.comparisons, plain)


def test_a_long_table_is_pooled_if_its_rounds_have_many_cases(spark, tmp_path):
    long = ROWS.unpivot(["a", "b"], index=["day", "site", "lead", "copy", "y"], variable_name="model")
    options = {"model": "model", "value": "value", "outcome": "y", "time": "day", "by": "site"}
    with savi.compare(on_spark(spark, long, tmp_path), **options, ids=["lead", "copy"]) as found:
        assert route_of(found) == "sql_sums/driver"
        assert_same(found.comparisons, savi.compare(ROWS, **CHANCES, by="site").comparisons)


def test_a_bad_value_is_refused_in_the_same_words(spark, tmp_path, log):
    bad = ROWS.with_columns(b=pl.when(copy=7, lead=3).then(37.5).otherwise("b"))
    with pytest.raises(savi.InputError, match="120 rows are outside") as expected:
        savi.compare(bad, **OPTIONS)
    with pytest.raises(savi.InputError) as found:
        savi.compare(on_spark(spark, bad, tmp_path), **OPTIONS)
    assert "pooling in SQL" in log.text and str(found.value) == str(expected.value)


def test_a_night_goes_on_from_a_first_run_that_was_pooled_in_sql(spark, force, tmp_path):
    force("sql_sums/driver")  # So it is for a catalog table.
    job, is_old = Nightly(tmp_path, weight="w", champion="c"), pl.col("day").rank("dense") <= 35
    job.append(ROWS.filter(is_old))
    assert job.run(engine="spark").route == "sql_sums/driver"
    force(*ROUTES)
    job.append(ROWS.filter(~is_old))
    run = job.check(job.run())
    assert (run.groups_updated, run.groups_recomputed) == (6, 0)
