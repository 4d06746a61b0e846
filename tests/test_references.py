import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark import references


@pytest.mark.parametrize("make", [references.climatology, references.persistence, references.k29])
@pytest.mark.parametrize("lag", [1, 2, 5])
def test_no_forecast_sees_an_outcome_that_its_lag_hides(make, lag):
    y = (np.random.default_rng(lag).random(60) < 0.4) * 1.0
    changed = np.r_[y[:30], 1 - y[30:]]
    before, after = make(y, lag=lag), make(changed, lag=lag)
    np.testing.assert_array_equal(before[: 30 + lag], after[: 30 + lag])
    assert before[30 + lag] != after[30 + lag]


def test_values_by_hand():
    y = [1, np.nan, 0, 1]
    assert references.constant(y, 0.3).tolist() == [0.3] * 4
    assert references.climatology(y).tolist() == [0.5, 0.75, 0.75, 0.5]
    np.testing.assert_array_equal(references.persistence(y), [np.nan, 1, 1, 0])
    np.testing.assert_array_equal(references.climatology([2, 4, 9], binary=False), [np.nan, 2, 3])


def test_k29_forecasts_a_root_of_its_kernel_sum():
    y = (np.random.default_rng(0).random(400) < np.repeat([0.2, 0.8], 200)) * 1.0
    p = references.k29(y)
    for n in range(1, 400):
        total = (np.exp(-((p[n] - p[:n]) ** 2) / 0.02) * (y[:n] - p[:n])).sum()
        assert abs(total) < 0.01 or (p[n], total > 0) in ((0, False), (1, True))
    assert abs(p.mean() - y.mean()) < 1 / np.sqrt(400)


def test_a_pooled_round_is_hidden_from_all_its_own_rows():
    data = pl.DataFrame({"t": [1, 1, 2, 2], "y": [2.0, 4.0, 10.0, 20.0], "model": [0.0] * 4})
    table = savi.compare(
        data, forecasts="model", reference="persistence", outcome="y", time="t", score="absolute"
    ).comparisons
    assert table.select("model_b", "rows", "loss_b").row(0) == ("persistence", 2, 12)


def test_odds():
    assert references.odds_to_probability([-150, 100, 300], kind="american") == pytest.approx(
        [0.6, 0.5, 0.25]
    )
    assert references.odds_to_probability([1.8], [3.6], [3.6], kind="decimal") == pytest.approx([0.5])
    with pytest.raises(savi.InputError, match=r"index \[1\] holds 1.9"):
        references.odds_to_probability([-150, 1.9], kind="american")
