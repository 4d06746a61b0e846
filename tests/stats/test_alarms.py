"""The detector, against a naive loop and its allowance of false alarms."""

import numpy as np
import pytest
from scipy.special import ndtr

from savi_spark import InputError, scores, stats
from tests import naive_actions


@pytest.mark.parametrize("seed", range(8))
def test_alarms_are_those_of_a_naive_loop_however_the_rounds_are_cut(seed):
    random, has_range = np.random.default_rng(seed), bool(seed % 2)
    lag, margin = int(random.choice([1, 2, 5])), random.choice([0, 0.05])
    hi = random.exponential(1, (3, 900)) * (random.random((3, 900)) < 0.9)
    x = hi * np.where(random.random(hi.shape) < np.where(np.arange(900) % 300 < 150, 0.55, 0.2), 1, -1)
    x[random.random(x.shape) < 0.1] = np.nan
    settings, state, found = {"patience": 300, "lag": lag, "margin": margin, "has_range": has_range}, None, []
    for part in np.split(np.arange(900), np.sort(random.integers(1, 900, 5))):
        detector = stats.Detector(**settings, state=state)
        alarms, state = detector.update(x[:, part], hi[:, part] if has_range else None), detector.state
        found += zip(alarms.series, alarms.raised - 1, alarms.began - 1, strict=True)
    expected = [
        (series, *alarm)
        for series in range(3)
        for alarm in naive_actions.alarms(x[series], hi[series] if has_range else None, lag, 300, margin)
    ]
    assert sorted(found) == expected != []


def _null(case, lag, random, shape=(400, 3000)):
    """Give x and hi for two equally good forecasts, whose outcomes overlap for `lag` rounds."""
    shocks = random.normal(size=(shape[0], shape[1] + lag))
    if case == "dependent groups":
        shocks = 0.6 * shocks + 0.8 * np.repeat(random.normal(size=(40, shocks.shape[1])), 10, axis=0)
    sums = shocks.cumsum(axis=1)
    level = (sums[:, lag:] - sums[:, :-lag]) / np.sqrt(lag)
    seasons = 0.4 + 0.35 * np.sin(np.arange(shape[1]) / 80)
    chance = np.broadcast_to({"drift": seasons, "rare events": 0.01}.get(case, 0.3), shape).ravel()
    y = (ndtr(level).ravel() < chance) * 1.0
    gap = np.minimum(chance, 1 - chance) / 2
    score, champion, rival = scores.Brier(), chance - gap, chance + gap
    x = score.loss(rival, y) - score.loss(champion, y)
    return x.reshape(shape), score.range(champion, rival)[1].reshape(shape)


@pytest.mark.parametrize("lag", [1, 5])
@pytest.mark.parametrize("case", ["drift", "rare events", "dependent groups"])
def test_false_alarms_stay_within_the_allowance(case, lag):
    x, hi = _null(case, lag, np.random.default_rng(lag))
    alarms = stats.Detector(patience=500, lag=lag).update(x, hi)
    assert 0 < len(alarms.raised) <= x.size / 500


def test_a_long_good_record_delays_nothing():
    random, delays = np.random.default_rng(0), []
    for good in (100, 3000):
        x = np.where(
            random.random((200, good + 200)) < np.where(np.arange(good + 200) < good, 0.7, 0.2), 1.0, -1
        )
        alarms = stats.Detector(patience=3650).update(x, 1.0)
        delays.append(np.median(alarms.raised[np.unique(alarms.series, return_index=True)[1]]) - good)
    assert 0 < delays[0] < 50 and abs(delays[1] - delays[0]) <= 3


def test_bad_input_is_refused():
    with pytest.raises(InputError, match=r"x is above hi, first at index \[1\]"):
        stats.Detector(patience=10).update([0.1, 0.6], 0.5)
    with pytest.raises(InputError, match="has_range=False"):
        stats.Detector(patience=10).update([0.1])
    with pytest.raises(InputError, match="patience must be above 0"):
        stats.Detector(patience=0)
    (detector := stats.Detector(patience=10)).update([0.1], 0.5)
    with pytest.raises(InputError, match="other settings"):
        stats.Detector(patience=10, lag=2, state=detector.state).update([0.1], 0.5)
