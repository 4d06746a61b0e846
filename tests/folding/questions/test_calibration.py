import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr
from scipy.stats import norm, poisson

import savi_spark as savi
from tests.helpers import archive, assert_rate_within, local, savi_command, stored
from tests.stats.test_error_rates import overlapping, table

RUNS, ROUNDS = 300, 600


def rejected(data, forecasts="p", **options):
    result = savi.calibration(
        data, forecasts=forecasts, outcome="y", time="day", by="run", alpha=0.1, **options
    )
    return result.calibration["miscalibrated"].to_numpy()


@pytest.mark.parametrize("lag", [1, 3])
def test_probabilities(lag):
    random = np.random.default_rng(lag)
    p = random.random((RUNS, ROUNDS))
    y = ndtr(overlapping(random, lag, p.shape)) < p
    assert_rate_within(rejected(table(y=y, p=p), lag=lag), 0.1)
    assert rejected(table(y=y, p=p**3), lag=lag).mean() > 0.9


def test_overconfidence_is_found_though_there_is_no_bias():
    random = np.random.default_rng(0)
    p = random.random((RUNS, ROUNDS))
    assert rejected(table(y=random.random(p.shape) < 0.5 + 0.4 * (p - 0.5), p=p)).mean() > 0.9


def test_classes():
    y = np.random.default_rng(0).choice(3, (RUNS, ROUNDS), p=[0.5, 0.3, 0.2])
    assert_rate_within(rejected(table(y=y, p0=0.5, p1=0.3, p2=0.2), {"p": "p0..p2"}), 0.1)
    assert rejected(table(y=y, p0=0.5, p1=0.1, p2=0.4), {"p": "p0..p2"}).mean() > 0.9


def test_quantiles_with_ties_and_without():
    random, levels = np.random.default_rng(0), [0.1, 0.5, 0.9]
    for y, right in (
        (random.poisson(0.4, (RUNS, ROUNDS)), poisson.ppf(levels, 0.4)),
        (random.normal(size=(RUNS, ROUNDS)), norm.ppf(levels)),
    ):
        false, true = (
            rejected(
                table(y=y, **{f"q{k}": q for k, q in enumerate(own)}),
                {"q": "q0..q2"},
                score="wis:0.1,0.5,0.9",
            )
            for own in (right, right + 1)
        )
        assert_rate_within(false, 0.1)
        assert true.mean() > 0.9


def test_the_tables_on_both_engines(engine, tmp_path):
    data = archive(days=300, leads=(1,))
    data.write_parquet(source := tmp_path / "in.parquet")
    flags = [
        "--forecasts",
        "a,b",
        "--outcome",
        "y",
        "--time",
        "day",
        "--by",
        "site",
        "--engine",
        engine,
        "--paths",
        "100",
    ]
    done = savi_command("calibration", source, *flags, "--output", tmp_path / "out")
    assert "a has had predictable errors in 2 of 3 groups." in done.out, done.err
    found = stored(tmp_path / "out", "calibration")
    assert found["discovery"].to_list() == savi.stats.e_bh(found["log_e"]).tolist()
    assert found["discovery"].to_list() == [True, False, False, True, True, False]
    north = data.filter(site="north")
    assert found.select("stated", "observed").row(2) == pytest.approx((north["a"].mean(), north["y"].mean()))
    assert local(pl.read_delta(str(tmp_path / "out/overall")))["discoveries"].to_list() == [2, 1]
    savi.load(tmp_path / "out").report(tmp_path / "report.html")
    assert "Are the forecasts calibrated?" in (tmp_path / "report.html").read_text()
