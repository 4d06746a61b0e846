"""A job asks for paths where they stay small, and its expressions spell any column's name."""

import numpy as np
import polars as pl
import pytest

from savi_spark.sources.layouts.guesses import paths_guess
from tests.helpers import stored
from tests.init.jobs import comparisons, days, keys_for, take_examples


@pytest.mark.parametrize(
    ("groups", "models", "rounds", "every"),
    [
        (1, 2, 30, 1),
        (1, 2, 2000, 10),
        (200, 3, 1000, 8),
        (5000, 3, 100, None),
        (1, 200, 50, None),
        (1, 2, None, None),
    ],
)
def test_paths_are_thinned_or_only_offered(groups, models, rounds, every):
    guess = paths_guess(groups=groups, models=models, rounds=rounds)
    assert (None if guess.is_open else guess.value) == every


def test_the_paths_are_written_though_the_time_is_named_like_a_word_of_sql(tmp_path):
    random = np.random.default_rng(0)
    actual = random.normal(size=601)
    forecasts = {name: actual + random.normal(0, 0.5, 601) for name in ("forecast_a", "forecast_b")}
    rows = {"end": days(600).extend_constant(None, 1), "actual": actual, **forecasts}
    assert keys_for(rows, tmp_path)["paths"] == 3
    assert "the report draws" in (tmp_path / "job.toml").read_text()
    take_examples(tmp_path)
    assert comparisons(tmp_path)["rounds"].item() == 600
    assert stored(tmp_path / "savi-results", "paths")["rounds"].equals(pl.Series(range(3, 601, 3)))
