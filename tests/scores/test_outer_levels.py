"""The quantile levels 0 and 1 are scored like any other."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.scores import by_name
from tests import naive
from tests.helpers import archive, assert_matches

LEVELS = np.array([0, 0.25, 0.5, 0.75, 1])
Y = np.random.default_rng(0).uniform(-1, 1, 400)
QUANTILES = {"a": 2 * LEVELS - 1, "b": LEVELS - 0.5}
LONG = pl.concat(
    pl.DataFrame({"t": range(len(Y)), "y": Y, "m": model, "q": level, "v": value})
    for model, values in QUANTILES.items()
    for level, value in zip(LEVELS, values, strict=True)
)
OPTIONS = {"model": "m", "value": "v", "member": "q", "outcome": "y", "time": "t", "score": "wis"}


def wis(quantiles, outcomes):
    miss = outcomes[:, None] - quantiles
    return 2 * np.maximum(LEVELS * miss, (LEVELS - 1) * miss).mean(axis=1)


@pytest.mark.parametrize("score", ["pinball:0", "pinball:1"])
def test_one_level(score):
    rows = archive(days=40)
    options = {"forecasts": ["u", "v"], "outcome": "amount", "time": "day", "score": score}
    assert_matches(savi.compare(rows, **options).comparisons, naive.compare(rows, **options)["comparisons"])


def test_a_long_table():
    found = savi.compare(LONG, **OPTIONS).comparisons.select("loss_a", "loss_b").row(0)
    assert found == pytest.approx([wis(quantiles, Y).mean() for quantiles in QUANTILES.values()])


def test_a_hub(tmp_path):
    day = pl.date(2020, 1, 4) + pl.duration(weeks="t")
    rows = LONG.filter(pl.col("t") < 20).with_columns(target_end_date=day, reference_date=day, horizon=0)
    rows = rows.rename({"q": "output_type_id", "v": "value"}).with_columns(output_type=pl.lit("quantile"))
    files = {f"model-output/{name}/all.csv": part.drop("t", "y", "m") for (name,), part in rows.group_by("m")}
    files["target-data/oracle-output.csv"] = rows.select("target_end_date", oracle_value="y").unique()
    for name, table in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        table.write_csv(tmp_path / name)
    found = savi.compare(tmp_path).comparisons.select("loss_a", "loss_b").row(0)
    assert found == pytest.approx([wis(quantiles, Y[:20]).mean() for quantiles in QUANTILES.values()])


def test_the_range_is_that_over_all_outcomes():
    for a, b in np.sort(np.random.default_rng(1).normal(size=(30, 2, 5))):
        outcomes = np.concatenate([a, b, np.linspace(-50, 50, 101)])
        x = wis(b, outcomes) - wis(a, outcomes)
        found = by_name("wis:0,0.25,0.5,0.75,1").range(a[None], b[None])
        assert np.ravel(found) == pytest.approx([x.min(), x.max()])


def test_calibration_finds_only_the_limits_that_are_passed():
    assert savi.calibration(LONG, **OPTIONS).calibration["discovery"].to_list() == [False, True]
    ends = savi.calibration(LONG, **OPTIONS | {"score": "wis:0,1"})
    assert ends.calibration["discovery"].to_list() == [False, True]


@pytest.mark.parametrize("score", ["pinball:1.01", "pinball:-0.1", "pinball:nan", "wis:0,0", "interval:1"])
def test_levels_beyond_them_are_refused(score):
    with pytest.raises(savi.InputError, match="between 0 and 1"):
        by_name(score)
