"""A long table's forecast may stand in several columns, and gives what the wide table gives."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same, local
from tests.init.jobs import comparisons, days, keys_for, take_examples

CLASSES = ["home", "draw", "away"]
COLUMNS = [f"p_{name}" for name in CLASSES]
SHARED = {"outcome": "res", "time": "day", "classes": CLASSES}
LONG = SHARED | {"model": "source", "ids": "match"}


@pytest.fixture(scope="module")
def log():
    random = np.random.default_rng(0)
    chances = random.dirichlet([1, 1, 1], 300)
    matches = pl.DataFrame(
        {
            "match": [f"m{number}" for number in range(300)],
            "day": days(30).gather(np.arange(300) // 10),
            "res": [str(random.choice(CLASSES, p=row)) for row in chances],
        }
    )
    models = {"flat": 0.6 * chances + 0.4 / 3, "sharp": chances}
    rows = pl.concat(
        matches.with_columns(source=pl.lit(name), **dict(zip(COLUMNS, stated.T, strict=True)))
        for name, stated in models.items()
    )
    return rows.with_columns(pl.when(pl.int_range(pl.len()) != 7).then(pl.col(COLUMNS)))


def by_hand(log):
    wide = log.pivot("source", index=["match", "day", "res"], values=COLUMNS)
    forecasts = {model: [f"{column}_{model}" for column in COLUMNS] for model in ("flat", "sharp")}
    return savi.compare(wide, forecasts=forecasts, **SHARED).comparisons


@pytest.mark.parametrize(
    ("names", "value"),
    [
        (COLUMNS, "p_home+p_draw+p_away"),
        (["p1", "p2", "p3"], "p1..p3"),
        (["0", "1+2", "3+"], ["0", "1+2", "3+"]),
    ],
)
def test_the_columns_make_one_forecast(log, names, value):
    rows = log.rename(dict(zip(COLUMNS, names, strict=True)))
    assert_same(savi.compare(rows, value=value, **LONG).comparisons, by_hand(log))


@pytest.mark.spark
def test_spark_packs_them_too(log, spark, tmp_path):
    log.write_parquet(path := tmp_path / "log.parquet")
    columns = ["model_a", "model_b", "rows", "loss_a", "loss_b"]
    with savi.compare(spark.read.parquet(str(path)), value=COLUMNS, **LONG) as result:
        assert_same(local(result.comparisons).select(columns), by_hand(log).select(columns))


def test_a_column_whose_name_has_a_plus_is_one_column(log):
    rows = log.with_columns(pl.col("p_away").alias("p_home+p_draw"), res=pl.col("res") == "away")
    options = LONG | {"classes": None}
    right = savi.compare(rows, value="p_away", **options).comparisons
    assert_same(savi.compare(rows, value="p_home+p_draw", **options).comparisons, right)


def test_a_fault_is_named(log):
    with pytest.raises(savi.InputError, match="'p_drew'"):
        savi.compare(log, value="p_home+p_drew+p_away", **LONG)
    with pytest.raises(savi.InputError, match=r"--value p_home\+p_draw\+p_away"):
        savi.compare(log, value="p_home,p_draw,p_away", **LONG)


def test_a_night_adds_new_files(log, tmp_path):
    (source := tmp_path / "source").mkdir()
    for night, is_new in enumerate([pl.col("day") <= days(25)[-1], pl.col("day") > days(25)[-1]]):
        log.filter(is_new).write_csv(source / f"{night}.csv")
        savi.run(source=source, output=tmp_path / "out", value=COLUMNS, **LONG)
    columns = ["model_a", "model_b", "rows", "loss_a", "loss_b", "e_b"]
    stored = pl.read_delta(str(tmp_path / "out" / "comparisons"))
    assert_same(stored.select(columns), by_hand(log).select(columns))


@pytest.mark.parametrize("is_a_log", [False, True])
def test_init_finds_them(log, is_a_log, tmp_path):
    moment = pl.col("day").cast(pl.Datetime) + pl.duration(seconds=pl.int_range(pl.len()))
    keys = keys_for(log.with_columns(day=moment) if is_a_log else log, tmp_path)
    assert (keys["model"], keys["value"]) == ("source", "p_away+p_draw+p_home")
    assert keys.get("layout") == ("inference" if is_a_log else None)
    take_examples(tmp_path)
    assert comparisons(tmp_path)["loss_b"][0] == pytest.approx(by_hand(log)["loss_b"][0])


def test_init_finds_quantiles(tmp_path):
    random = np.random.default_rng(0)
    middle = random.normal(50, 10, 200)
    cases = pl.DataFrame({"day": days(200), "actual": random.normal(middle, 2)})
    rows = pl.concat(
        cases.with_columns(model=pl.lit(name), q10=middle - width, q50=middle + width / 9, q90=middle + width)
        for name, width in (("narrow", 1), ("wide", 3))
    )
    keys = keys_for(rows, tmp_path)
    assert (keys["value"], keys["score"]) == ("q10+q50+q90", "wis:0.1,0.5,0.9")
    assert comparisons(tmp_path)["rounds"].to_list() == [200]
