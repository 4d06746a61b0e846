"""A verdict claims no more than holds."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import local
from tests.nightly.jobs import Nightly

PAIR = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}
TRIO = PAIR | {"forecasts": ["a", "b", "c"]}
TIMES = np.arange(3000)
EVENTS = pl.DataFrame({"t": TIMES, "g": "here", "y": (np.random.default_rng(0).random(3000) < 0.8) * 1})
# Each pair shares a third of the record, in which one of them is right.
CIRCLE = EVENTS.with_columns(
    pl.Series(name, np.roll([0.8, np.nan, 0.4], turn)[TIMES // 1000], nan_to_null=True)
    for turn, name in enumerate("abc")
)


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ([], "each has at some point been no worse. But by now b is worse by more than the margin."),
        (["g"], "been no worse in 1 of 1 group, b in 1. But by now b is worse by more than the margin in 1"),
    ],
)
def test_a_lasting_margin_does_not_call_a_broken_model_equal(by, words):
    rows = EVENTS.with_columns(a=0.8, b=np.where(TIMES < 1500, 0.78, 0.2))
    options = PAIR | {"by": by, "margin": 0.01, "method": "adaptive"}
    result = savi.compare(rows, **options, lasting=True)
    assert result.comparisons.select("no_worse_a", "no_worse_b").row(0) == (True, True)
    assert words in result.verdict
    assert "about equal" not in result.verdict
    assert "by now" not in savi.compare(rows[:1500], **options, lasting=True).verdict


def test_rmse_gives_its_units_and_its_own_change():
    rows = EVENTS.with_columns(a=pl.col("y") + 0.1, b=pl.col("y") + 0.125)
    result = savi.compare(rows, **PAIR, score="rmse", skill=True, margin=0.01)
    assert result.comparisons.select("loss_a", "skill").row(0) == pytest.approx((0.01, 0.36))
    for words in (
        "skill, margin and leaderboard are in squared error.",
        "The squared error of a has been 36.0% lower",
        "within a margin of 0.01 in squared error:",
        "RMSE 0.1 against 0.125, 20.0% lower.",
    ):
        assert words in result.verdict
    assert "RMSE" not in savi.compare(rows, **PAIR, score="mse").verdict


def test_an_empty_model_set_is_warned_of(engine):
    rows = pl.concat([CIRCLE, EVENTS.with_columns(g=pl.lit("fine"), a=0.8, b=0.4, c=0.4)])
    with savi.compare(rows, **TRIO, by="g", engine=engine) as result:
        assert local(result.model_sets).filter("in_set")["g"].to_list() == ["fine"]
        assert "Warning: the model set is empty in 1 group, the first at g=here:" in result.verdict


def test_it_stops_a_strict_run_and_its_remedy_works():
    with pytest.raises(savi.InputError, match=r"the model set is empty: .* one --baseline"):
        savi.compare(CIRCLE, **TRIO, strict=True)
    assert savi.compare(CIRCLE, **TRIO, strict=True, baseline="a").model_sets["in_set"].any()


def test_it_is_warned_of_at_night_and_stands_beside_the_verdict(tmp_path):
    job = Nightly(tmp_path, **TRIO, by=None, lag=None)
    job.append(CIRCLE[:2000])
    assert "Warning" not in str(job.run())
    job.append(CIRCLE[2000:])
    with pytest.raises(savi.InputError, match="the model set is empty"):
        job.run(strict=True)
    for outcome in ("success", "unchanged"):
        run = job.run()
        assert (run.outcome, str(run).count("Warning: the model set is empty")) == (outcome, 1)


def test_where_each_was_better_at_some_time_an_empty_set_is_a_finding():
    rows = EVENTS.with_columns(a=np.where(TIMES < 800, 0.8, 0.4), b=0.6)
    result = savi.compare(rows, **PAIR, hypothesis="every_round", strict=True)
    assert not result.model_sets["in_set"].any()
    assert "The model set is empty: no model has been the best throughout." in result.notes


def test_a_calibrated_model_that_a_rival_exposes_is_not_called_miscalibrated():
    random = np.random.default_rng(0)
    rival = random.beta(2, 2, 3000)
    own = np.where(rival > 0.5, 11 / 16, 5 / 16)
    rows = pl.DataFrame({"t": TIMES, "y": (random.random(3000) < rival) * 1, "own": own, "rival": rival})
    verdict = savi.calibration(rows, **PAIR | {"forecasts": "own"}, features="rival").verdict
    assert "own has had predictable errors.\n  rival exposes own" in verdict
    assert "can match its reliability diagram and still have them" in verdict
    assert "miscalibrated" not in verdict


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"window": 90}, "The guarantee is for one period of the window"),
        ({"correction": "fwer", "forecasts": ["a", "b", "c"]}, "adjusted or not, are not simultaneous"),
    ],
)
def test_the_guarantee_names_its_limits(options, words):
    rows = EVENTS.with_columns(a=0.8, b=0.4, c=0.5)
    assert words in savi.compare(rows, **PAIR | options).verdict
    assert words not in savi.compare(rows, **PAIR).verdict
