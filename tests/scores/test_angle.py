"""Directions are scored, and averaged, around the circle."""

import cmath
import math

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.scores import Angle
from tests import naive
from tests.helpers import archive, assert_matches, assert_same, once_on_spark
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import days

# The wind blows from about north. One model counts from 0 to 360, and the other from -180 to 180.
WINDS = archive(days=60, sites=("north",), copies=2, gaps=0.05).with_columns(
    (pl.col("amount", "u") * 15 - 60) % 360, v=(pl.col("v") * 15 + 120) % 360 - 180
)
OPTIONS = {"forecasts": ["u", "v"], "outcome": "amount", "time": "day", "by": ["lead"], "lag": "lead"}
OPTIONS |= {"score": "angle"}


def test_the_range_holds_and_is_reached():
    a, b, y = np.random.default_rng(0).uniform(-360, 360, (3, 100_000))
    score = Angle()
    low, high = score.range(a, b)
    x = score.loss(b, y) - score.loss(a, y)
    assert ((low - 1e-9 <= x) & (x <= high + 1e-9)).all()
    assert np.allclose([low, high], [score.loss(b, end) - score.loss(a, end) for end in (b, a)])
    assert 179 < high.max() <= score.bound == 180


@pytest.mark.parametrize(("method", "engine"), once_on_spark("range", "adaptive"), indirect=["engine"])
def test_it_equals_the_naive_loop(method, engine):
    with savi.compare(WINDS, **OPTIONS, method=method, engine=engine) as result:
        assert_matches(result.comparisons, naive.compare(WINDS, **OPTIONS, method=method)["comparisons"])


def mean_direction(directions):
    vectors = [cmath.rect(1, math.radians(degrees)) for degrees in directions if degrees is not None]
    return math.degrees(cmath.phase(sum(vectors))) if vectors else None


def test_references_take_the_mean_direction_of_known_rounds():
    made = []
    for (lag,), rows in WINDS.group_by("lead"):
        rounds = rows.group_by("day").agg("amount").sort("day").rows()
        for index, (day, _) in enumerate(rounds):
            means = (mean_direction(directions) for _, directions in rounds[: max(index - lag + 1, 0)])
            known = [mean for mean in means if mean is not None]
            latest = known[-1] if known else None
            made.append(
                {"lead": lag, "day": day, "climatology": mean_direction(known), "persistence": latest}
            )
    names = ["climatology", "persistence"]
    right = savi.compare(
        WINDS.join(pl.DataFrame(made), on=["lead", "day"]), **OPTIONS | {"forecasts": ["u", *names]}
    )
    found = savi.compare(WINDS, **OPTIONS | {"forecasts": ["u"]}, reference=names)
    assert_same(found.comparisons, right.comparisons)
    # A mean of the numbers would point south.
    assert found.comparisons.filter(model_b="climatology")["loss_b"].max() < 60


def test_references_go_on_each_night(tmp_path):
    job = Nightly(tmp_path, **OPTIONS, reference=["climatology", "persistence", "constant:0"])
    for first, stop in ((0, 40), (40, 42)):
        job.append(days(first, stop, WINDS))
        job.check(job.run())
