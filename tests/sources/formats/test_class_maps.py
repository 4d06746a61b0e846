"""Probabilities in a map give the answer that they give in columns."""

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import savi_spark as savi
from tests.helpers import assert_same, stored
from tests.init.jobs import comparisons, started
from tests.sources.layouts.logs import as_maps

COMMON = {"outcome": "y", "time": "t"}
ROWS = 300


def tables(keys):
    """Give a table with maps, the same with columns, and the options that name those columns."""
    random = np.random.default_rng(len(keys))
    chances = random.dirichlet([0.3] * len(keys), ROWS)
    happened = [keys[random.choice(len(keys), p=row)] for row in chances]
    forecasts = {"a": 0.9 * chances + 0.1 / len(keys), "b": 0.4 * chances + 0.6 / len(keys)}
    cases = pl.DataFrame({"t": range(ROWS), "y": happened})
    maps = cases.with_columns(**{name: as_maps(chances, keys) for name, chances in forecasts.items()})
    used = range(len(keys) == 2, len(keys))
    columns = cases.with_columns(
        **{f"{name}{at}": chances[:, at] for name, chances in forecasts.items() for at in used}
    )
    return maps, columns, {"forecasts": {name: [f"{name}{at}" for at in used] for name in forecasts}}


def as_long(maps):
    return pl.concat(maps.select("t", "y", model=pl.lit(name), p=name) for name in "ab")


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ([0, 1], {"reference": "climatology"}),
        ([False, True], {"score": "winkler"}),
        (["yes", "no"], {"classes": ["yes", "no"], "score": "log"}),
        (list(range(11)), {"score": "rps", "filter": "t % 7 > 0"}),
        (["wet", "dry", "icy"], {"classes": ["wet", "dry", "icy"], "score": "rps"}),
    ],
)
def test_maps_are_read_by_their_keys(keys, options):
    maps, columns, named = tables(keys)
    right = savi.compare(columns, **named, **COMMON, **options).comparisons
    assert_same(savi.compare(maps.to_arrow(), forecasts=["a", "b"], **COMMON, **options).comparisons, right)
    assert_same(savi.compare(as_long(maps), model="model", value="p", **COMMON, **options).comparisons, right)


@pytest.mark.parametrize("store", ["write_parquet", "write_delta", "write_ipc"])
def test_maps_in_files_are_found_by_init(store, tmp_path):
    maps, columns, named = tables(keys := ["dry", "icy", "wet"])
    source = tmp_path / {"write_parquet": "a.parquet", "write_delta": "a", "write_ipc": "a.arrow"}[store]
    getattr(maps, store)(source)
    assert started(source, tmp_path)[0]["classes"] == keys
    right = savi.compare(columns, **named, **COMMON, classes=keys, method="adaptive").comparisons
    assert_same(comparisons(tmp_path), right)


@pytest.mark.spark
def test_maps_on_spark(spark, tmp_path):
    maps, columns, named = tables([0, 1, 2])
    right = savi.compare(columns, **named, **COMMON).comparisons
    pq.write_table(maps.to_arrow(), path := str(tmp_path / "maps.parquet"))
    as_text = "transform_keys({}, (k, v) -> CAST(k AS STRING))"
    long = spark.read.parquet(path).selectExpr(
        "t", "y", f"stack(2, 'a', {as_text.format('a')}, 'b', {as_text.format('b')}) AS (model, p)"
    )
    for source, options in (
        (path, {"forecasts": ["a", "b"]}),
        (long, {"model": "model", "value": "p", "filter": "t % 1 = 0"}),
    ):
        with savi.compare(source, engine="spark", **COMMON, **options) as result:
            assert_same(result.comparisons, right)


def with_one(entries):
    maps = tables([0, 1])[0]
    rows = maps["a"].to_arrow().to_pylist()
    rows[7] = entries
    return maps.with_columns(a=pl.Series(pa.array(rows, pa.map_(pa.int64(), pa.float64()))))


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([(1, 0.7)], r"each of 0, 1, the first \{1: 0.7\} at t=7"),
        ([(0, None), (1, 0.7)], r"\{0: null, 1: 0.7\} at t=7"),
        ([(0, 0.3), (1, 0.7), (2, 0.0)], "other classes"),
        ([(0, 0.3), (2, 0.7)], "other classes"),
        ([(0, 0.7), (1, 0.7)], "does not sum to 1"),
        ([(0, -0.5), (1, 0.7)], "not a probability"),
    ],
)
def test_no_class_is_guessed(entries, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(with_one(entries), forecasts=["a", "b"], **COMMON)
    skipped = savi.compare(with_one(entries), forecasts=["a", "b"], bad_rows="skip", **COMMON)
    assert skipped.rejected.select("t", "bad_column").rows() == [(7, "a")]


@pytest.mark.parametrize("entries", [None, [], [(0, None), (1, float("nan"))]])
def test_a_map_without_numbers_is_no_forecast(entries):
    found = savi.compare(with_one(entries), forecasts=["a", "b"], **COMMON).comparisons
    assert found.select("rows", "skipped").row(0) == (ROWS - 1, 1)


def test_labels_must_be_named_and_the_score_must_suit():
    with pytest.raises(savi.InputError, match="--classes"):
        savi.compare(tables(["a", "b"])[0].with_columns(y=1), forecasts=["a", "b"], **COMMON)
    with pytest.raises(savi.InputError, match="'a' is a map"):
        savi.compare(tables([0, 1])[0], forecasts=["a", "b"], score="crps", **COMMON)


def test_a_night_goes_on_with_the_classes_that_it_knows(tmp_path):
    maps, columns, named = tables([0, 1, 2])
    job = {"source": tmp_path / "maps", "output": tmp_path / "out", "forecasts": ["a", "b"], **COMMON}
    for load in (maps[:280], maps[280:]):
        load.write_delta(job["source"], mode="append")
        run = savi.run(**job)
    assert run.rows_read < 100
    assert_same(stored(job["output"], "comparisons"), savi.compare(columns, **named, **COMMON).comparisons)
    tables([0, 1])[0][:1].with_columns(t=pl.lit(ROWS, pl.Int64)).write_delta(job["source"], mode="append")
    with pytest.raises(savi.InputError, match="each of 0, 1, 2"):
        savi.run(**job)
