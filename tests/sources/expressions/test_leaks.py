"""A column that follows the outcome is refused where the result would be wrong, and else warned of."""

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import archive

DATA = archive(days=30, sites=("north",), leads=(1,))
EVENTS = {"forecasts": ["a", "b"], "outcome": "y", "time": "day"}
AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount", "time": "day", "score": "mase:s"}
BETS = EVENTS | {"hypothesis": "every_round", "alternative": "s"}


@pytest.mark.parametrize(
    ("options", "subject"),
    [
        (AMOUNTS | {"derive": {"s": "amount + 0.1"}}, "The scale 's'"),
        (AMOUNTS | {"derive": {"r": "amount * 2", "s": "r + w"}}, "The scale 's'"),
        (AMOUNTS | {"derive": {"z": "amount / 2"}, "outcome": "z", "score": "mase:amount"}, "The scale"),
        (BETS | {"derive": {"s": "0.1 + 0.8 * y"}}, "The alternative 's'"),
        (BETS | {"alternative": "y"}, "The alternative 'y'"),
        (EVENTS | {"derive": {"s": "y + 1"}, "weight": "s"}, "'s'"),
        (EVENTS | {"derive": {"s": "y + 1"}, "by": "s"}, "'s'"),
        (EVENTS | {"derive": {"s": "CAST(y AS INT)"}, "each": "k=s+lead"}, "'s'"),
        (EVENTS | {"derive": {"y": "amount > 3"}, "weight": "amount"}, "'amount'"),
        (EVENTS | {"outcome": None, "score": "loss", "weight": "a"}, "'a'"),
    ],
)
def test_refusals(options, subject):
    with pytest.raises(savi.InputError, match=f"^{subject}.* depends on the outcome"):
        savi.compare(DATA, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            AMOUNTS | {"derive": {"z": "amount - w", "s": "amount + 1"}, "outcome": "z"},
            "the scale 's' uses 'amount', from which 'z' is derived",
        ),
        (EVENTS | {"time": ["day", "y"]}, "the time 'y' depends on the outcome 'y'"),
    ],
)
def test_warnings(options, words):
    assert f"Warning: {words}" in savi.compare(DATA, **options).verdict


def test_a_counterfactuals_feature_is_warned_of():
    result = savi.counterfactual(DATA, **EVENTS, features="s", derive={"s": "y * 2"}, learner="linear")
    assert "Warning: 's' depends on the outcome 'y', so the estimates can be biased" in result.verdict


def test_a_scale_that_is_known_at_issue_passes():
    assert "Warning" not in savi.compare(DATA, **AMOUNTS, derive={"s": "w + 1"}).verdict


@pytest.mark.parametrize("options", [{"score": "mase:AMOUNT"}, {"score": "mae", "weight": "AMOUNT"}])
def test_another_case_is_the_outcome_unless_it_is_another_column(options, tmp_path):
    DATA.write_csv(tmp_path / "a.csv")
    with pytest.raises(savi.InputError, match="'AMOUNT' depends on the outcome"):
        savi.compare(tmp_path / "a.csv", **AMOUNTS | options)
    rows = DATA.with_columns(AMOUNT=pl.col("w") + 1)
    assert savi.compare(rows, **AMOUNTS | options).comparisons["rounds"].item() == 30
