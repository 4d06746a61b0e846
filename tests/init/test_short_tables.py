"""Where a table is too short to show what it holds, `savi init` asks, and promises nothing."""

import numpy as np
import polars as pl

from tests.init.jobs import comparisons, days, keys_for, started, take_examples


def test_an_event_named_like_a_merit_is_offered_as_the_outcome(tmp_path):
    random = np.random.default_rng(0)
    chances = {f"p_home_{model}": random.uniform(0.45, 0.6, 60) for model in ("elo", "lr")}
    rows = {"date": days(4).gather(np.arange(60) // 15), "home_win": random.integers(0, 2, 60)} | chances
    keys = keys_for(rows, tmp_path)
    assert "home_win" in keys["open"]["outcome"]
    assert not {"score", "derive"} & set(keys)
    assert "nothing can be decided yet, with 4 rounds of the 20" in (tmp_path / "job.toml").read_text()
    take_examples(tmp_path)
    assert comparisons(tmp_path).select("model_a", "model_b").rows() == [tuple(chances)]


def test_the_classes_of_a_doubtful_outcome_are_asked_for(tmp_path):
    random, classes = np.random.default_rng(0), ["away", "draw", "home"]
    cases = pl.DataFrame({"day": days(40), "res": random.choice(classes, 40)})
    chances = dict(zip(classes, random.dirichlet([9, 9, 9], 40).T, strict=True))
    rows = cases.with_columns(**{f"p_{name}": chance for name, chance in chances.items()})
    rows = pl.concat(rows.with_columns(model=pl.lit(name)) for name in "ab")
    rows.write_csv(tmp_path / "rows.csv")
    keys, _ = started(tmp_path / "rows.csv", tmp_path)
    assert {"outcome", "value", "classes"} <= set(keys["open"])
    take_examples(tmp_path)
    assert comparisons(tmp_path)["rounds"].to_list() == [40]


def test_a_long_table_is_not_offered_a_column_as_its_champion(tmp_path):
    random = np.random.default_rng(0)
    truth = random.normal(50, 10, 60)
    cases = pl.DataFrame({"day": days(60), "y_true": truth, "market": random.normal(truth, 3)})
    rows = pl.concat(cases.with_columns(model=pl.lit(name), y_pred=random.normal(truth, 2)) for name in "ab")
    keys_for(rows, tmp_path)
    text = (tmp_path / "job.toml").read_text()
    assert '# forecasts = ["y_pred", "market"]' in text
    assert '# champion = "NAME"' in text
