"""The leaderboard, skill and margins as users meet them. Their numbers are in the tests of the options."""

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, assert_same, local, once_on_spark, stored

DATA = archive(days=300)


def test_more_than_two_models_lead_with_the_leaderboard_best_first():
    result = savi.compare(DATA, **OPTIONS)
    assert " ".join(result.leaderboard.columns) == "model groups relative_loss wins losses share_in_set"
    assert result.leaderboard["relative_loss"].is_sorted()
    assert str(result).split()[:7] == [*result.leaderboard.columns, result.leaderboard["model"][0]]
    assert "relative_loss" not in str(savi.compare(DATA, **OPTIONS | {"forecasts": ["a", "b"]}))


def test_it_is_stored_and_loaded(engine, tmp_path):
    with savi.compare(DATA, **OPTIONS, family="lead", baseline="c", engine=engine) as result:
        result.write(tmp_path)
        assert_same(stored(tmp_path, "leaderboard"), result.leaderboard)
        assert_same(savi.load(tmp_path).leaderboard, result.leaderboard)


def test_a_loss_of_zero_leads_and_gives_no_skill():
    result = savi.compare(DATA.with_columns(b="y"), **OPTIONS | {"forecasts": ["a", "b"]}, skill=True)
    assert result.leaderboard["relative_loss"].to_list() == [0, 1]
    assert result.leaderboard["model"].to_list() == ["b", "a"]
    assert result.comparisons["skill"].count() == 0


@pytest.mark.parametrize(
    ("baseline", "right", "engine"),
    once_on_spark(
        (None, {"c": 0, "a": 0.5**0.5, "b": 2**0.5}),
        ("b", {"c": 0, "a": 0.5, "b": 1}),
        ("c", {"c": 1, "a": None, "b": None}),
    ),
    indirect=["engine"],
)
def test_a_perfect_model_leaves_the_others_ranked(baseline, right, engine, tmp_path):
    rows = pl.DataFrame({"t": range(200), "y": 3.0, "a": 4.0, "b": 5.0, "c": 3.0})
    options = {"forecasts": ["a", "b", "c"], "outcome": "y", "time": "t", "score": "absolute"}
    savi.compare(rows, **options, baseline=baseline).write(tmp_path)
    result = savi.load(tmp_path, engine=engine)
    assert dict(local(result.leaderboard)["model", "relative_loss"].rows()) == pytest.approx(right)
    assert savi.load(tmp_path).leaderboard["model"].to_list() == list(right)
    assert "The loss of c is exactly 0" in result.verdict


def test_a_loss_of_zero_against_one_opponent_is_not_perfection():
    a, b, c = [1.0] * 9 + [0.0], [None] * 9 + [1.0], [0.45] * 10
    rows = pl.DataFrame({"t": range(10), "a": a, "b": b, "c": c})
    result = savi.compare(rows, forecasts=["a", "b", "c"], time="t", score="loss")
    assert result.leaderboard.filter(model="a")["relative_loss"].item() == pytest.approx(2**0.5)
    assert "exactly 0" not in result.verdict


def test_a_negative_loss_has_no_ratio():
    rows = pl.DataFrame({"t": range(10), "a": -1.0, "b": 0.0, "c": 2.0})
    result = savi.compare(rows, forecasts=["a", "b", "c"], time="t", score="loss")
    assert result.leaderboard["relative_loss"].to_list() == [None] * 3


def test_keys_named_like_the_new_columns_keep_their_names_elsewhere():
    data = DATA.rename({"site": "wins", "copy": "skill"})
    options = OPTIONS | {"by": ["wins", "skill", "lead"], "family": "wins"}
    result = savi.compare(data, **options)
    assert (result.comparisons.columns[:2], result.leaderboard.columns[0]) == (["wins", "skill"], "wins_key")
    assert savi.compare(data, **options, skill=True).comparisons.columns[1] == "skill_key"


def test_someone_elses_leaderboard_is_left_alone(tmp_path):
    pl.DataFrame({"theirs": [1]}).write_delta(tmp_path / "leaderboard")
    with pytest.warns(UserWarning, match="leaderboard is not stored"):
        savi.compare(DATA, **OPTIONS).write(tmp_path)
    assert pl.read_delta(str(tmp_path / "leaderboard")).columns == ["theirs"]
    assert len(savi.load(tmp_path).leaderboard) == 3


def test_the_verdict_answers_by_how_much_and_whether_good_enough():
    one = DATA.filter(site="north", lead=1).with_columns(twin=pl.col("a") * 0.99)
    options = {"outcome": "y", "time": "day", "method": "adaptive"}
    result = savi.compare(one, forecasts=["a", "b"], **options, skill=True, margin=0.01)
    assert f"The loss of a has been {result.comparisons['skill'].item():.1%} lower" in result.verdict
    assert "within a margin of 0.01: a is no worse." in result.verdict
    assert "about equal" in savi.compare(one, forecasts=["a", "twin"], **options, margin=0.01).verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": 0.1, "hypothesis": "every_round"}, "--margin has no effect"),
        ({"margin": 0.1, "hypothesis": "periodwise"}, "--margin has no effect"),
        ({"margin": -1}, "above 0"),
        ({"skill": True, "score": "winkler"}, "a skill already"),
        ({"method": "adaptive", "score": "squared"}, "State limits"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(DATA, **OPTIONS, **options)
