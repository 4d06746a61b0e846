"""One known truth, stored in many ways among decoys, gives the right keys or a question, and no wrong key."""

import datetime
import string

import numpy as np
import polars as pl
import pytest

from tests.init.jobs import days, keys_for

ROUNDS = 130
SEEDS = 24
USUAL_NAMES = {
    "time": "date",
    "issued": "forecast_date",
    "site": "station",
    "outcome": "actual",
    "model": "model",
}


def truth(random, is_event, sites):
    size = ROUNDS * sites
    signal = random.normal(0, 1, size)
    if is_event:
        outcome = (random.logistic(size=size) < 1.7 * signal) * 1
        forecasts = [
            1 / (1 + np.exp(-1.5 * signal - random.normal(0, noise, size)))
            for noise in random.uniform(0.1, 1, 2)
        ]
    else:
        outcome = 50 + 10 * signal + random.normal(0, 4, size)
        forecasts = [50 + 10 * signal + random.normal(0, noise, size) for noise in random.uniform(1, 6, 2)]
    return {
        "time": days(ROUNDS).gather(np.arange(size) // sites),
        "outcome": outcome,
        "one": forecasts[0],
        "two": forecasts[1],
    }, signal


def decoys(random, outcome, signal):
    size = len(outcome)
    is_high = outcome > outcome.mean()
    every = {
        "flag": random.integers(0, 2, size),
        "rare flag": (random.random(size) < 0.05) * 1,
        "constant flag": np.zeros(size, bool),
        "flag behind the forecasts": (signal + random.normal(0, 1, size) > 0) * 1,
        "share": random.random(size),
        "feature": 1000 + 80 * signal + random.normal(0, 40, size),
        "category": random.choice(list("pqr"), size),
        "decided label": np.where(is_high, "up", "down"),
        "decided count": random.poisson(0.5 + 2 * is_high),
        "decided flag": (is_high & (random.random(size) < 0.6)) * 1,
        "row": np.arange(size),
    }
    return {name: values for name, values in every.items() if random.random() < 0.3}


def stored_truth(seed):
    """Give a table, and the right keys for it."""
    random = np.random.default_rng(seed)
    is_event, has_sites, is_long, has_issue, has_usual_names = random.random(5) < 0.5
    columns, signal = truth(random, is_event, sites=3)
    columns |= decoys(random, columns["outcome"], signal)
    if has_sites:
        columns["site"] = np.tile(["ab", "cd", "ef"] if seed % 2 else [11, 12, 17], ROUNDS)
    if has_issue:
        columns["issued"] = columns["time"] - datetime.timedelta(days=int(random.integers(1, 9)))
    rows = pl.DataFrame(columns)
    if is_long:
        rows = rows.with_columns(case=pl.int_range(pl.len()) + 5000) if not has_sites else rows
        rows = rows.unpivot(["one", "two"], index=pl.selectors.exclude("one", "two"), variable_name="model")
    names = {name: "x" + "".join(random.choice(list(string.ascii_lowercase), 6)) for name in rows.columns}
    if has_usual_names:
        names |= {name: usual for name, usual in USUAL_NAMES.items() if name in names}
    elif "flag" in names:
        names["flag"] = "result"
    rows = rows.select(random.permutation(rows.columns).tolist()).rename(names)
    rows = rows.sample(fraction=1, shuffle=bool(random.integers(2)), seed=seed)
    right = {key: names.get(key) for key in ("time", "issued", "outcome", "model", "value")}
    right["forecasts"] = (
        None if is_long else [name for name in rows.columns if name in (names["one"], names["two"])]
    )
    right |= {"by": [names["site"]] if has_sites else [], "score": "brier" if is_event else "absolute"}
    return rows, right | dict.fromkeys(["lag", "reference", "percent", "classes", "member"])


@pytest.mark.slow
def test_right_or_open(tmp_path):
    settled = 0
    for seed in range(SEEDS):
        rows, right = stored_truth(seed)
        keys = keys_for(rows, tmp_path)
        written = {key: keys[key] for key in right if key in keys}
        assert written == {key: right[key] for key in written}, seed
        if "open" not in keys:
            assert written == {key: value for key, value in right.items() if value is not None}, seed
            settled += 1
    # Asking about everything would be safe, and of no use.
    assert settled >= SEEDS / 4
