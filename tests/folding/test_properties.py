"""Seeded properties of the whole job."""

import itertools

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines.polars import engine as polars_engine
from savi_spark.folding import accumulator
from tests import naive
from tests.helpers import OPTIONS, archive, assert_same

TABLES = ("comparisons", "overall", "model_sets", "leaderboard", "paths")
AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount"}
SETTINGS = [
    {"weight": "w"},
    {"method": "bernstein", "reference": ["climatology", "k29"], "classical": True},
    {"method": "hoeffding", "where": "chosen"},
    AMOUNTS | {"score": "absolute"},
    AMOUNTS | {"score": "squared", "min_rounds": 10},
    {"method": "adaptive"},
    AMOUNTS | {"method": "adaptive", "score": "absolute"},
    {"method": "long_run", "min_rounds": 10},
    {"hypothesis": "periodwise"},
    {"hypothesis": "every_round"},
    AMOUNTS | {"hypothesis": "every_round", "score": "absolute"},
]
each_setting = pytest.mark.parametrize(("seed", "settings"), list(enumerate(SETTINGS)))


def ragged(seed):
    """Groups of different lengths, whose rounds have from none to three rows."""
    data = archive(seed, days=80, leads=(1, 2, 5), copies=3, gaps=0.08)
    return data.filter(
        np.random.default_rng(seed).random(len(data)) < np.where(data["site"].is_null(), 0.2, 0.6)
    )


def assert_same_results(found, expected):
    for name in TABLES:
        assert_same(getattr(found, name), getattr(expected, name))


@each_setting
def test_row_order_changes_nothing(seed, settings, monkeypatch):
    data, options = ragged(seed), OPTIONS | settings | {"paths": True}
    expected = savi.compare(data, **options)
    shuffled = data.sample(fraction=1, shuffle=True, seed=seed)
    for other in (shuffled, data.sort("site", "lead", "day"), data.reverse()):
        assert_same_results(savi.compare(other, **options), expected)
    monkeypatch.setattr(polars_engine, "SORT_VALUES", 2000)
    assert_same_results(savi.compare(shuffled, **options), expected)


@each_setting
def test_batches_chunks_and_threads_change_nothing(seed, settings, monkeypatch):
    data, options = ragged(seed) if seed % 2 else archive(seed, gaps=0.1), OPTIONS | settings | {"paths": 3}
    expected = savi.compare(data, **options)
    monkeypatch.setattr(
        accumulator, "shares", lambda length, least: [slice(0, length // 2), slice(length // 2, length)]
    )
    for values, chunk in ((250, 1000), (3000, 7)):
        monkeypatch.setattr(polars_engine, "BATCH_VALUES", values)
        monkeypatch.setattr(accumulator.Accumulator, "_chunk_rows", lambda self, inputs, chunk=chunk: chunk)
        assert_same_results(savi.compare(data, **options), expected)


def test_rows_in_time_order_are_not_sorted(monkeypatch):
    monkeypatch.delattr(polars_engine, "in_time_order")
    for data in (ragged(0), ragged(0).sort("site", "lead", "day")):
        assert len(savi.compare(data, **OPTIONS).comparisons) == 27


@pytest.mark.parametrize("unit", [1e-6, 25.4, 1e9])
@pytest.mark.parametrize(
    ("settings", "power"),
    [({"score": "absolute"}, 1), ({"score": "pinball:0.2"}, 1), ({"score": "squared", "min_rounds": 20}, 2)]
    + [({"score": "absolute", "bound": 50, "method": method}, 1) for method in ("bernstein", "hoeffding")]
    + [({"score": "absolute", "method": method, "min_rounds": 20}, 1) for method in ("adaptive", "long_run")],
)
def test_units_change_nothing(unit, settings, power):
    data, options = ragged(1), OPTIONS | AMOUNTS | settings
    expected = savi.compare(data, **options).comparisons
    options |= {"bound": 50 * unit} if "bound" in options else {}
    found = savi.compare(data.with_columns(pl.col("u", "v", "amount") * unit), **options).comparisons
    sized = pl.col("loss_a", "loss_b", "advantage", "lower", "upper", "adjusted_lower", "adjusted_upper")
    assert_same(
        found.with_columns(sized / unit**power, pl.col("variance") / unit ** (2 * power)), expected, 1e-8
    )


@each_setting
def test_swapping_the_models_mirrors_everything(seed, settings):
    options = OPTIONS | settings | {"reference": []}
    pair = options["forecasts"][:2]
    first, second = (
        savi.compare(ragged(seed), **options | {"forecasts": own}).comparisons for own in (pair, pair[::-1])
    )
    mirrored = {}
    for name in second.columns:
        for one, other in (("_a", "_b"), ("_b", "_a"), ("lower", "upper"), ("upper", "lower")):
            if name.endswith(one):
                column = pl.col(name.removesuffix(one) + other)
                mirrored[name] = column if one[0] == "_" else -column
    assert_same(second.with_columns(advantage=-pl.col("advantage"), **mirrored), first)


@pytest.mark.parametrize(("seed", "settings"), list(enumerate(SETTINGS[:8])))
def test_winner_interval_and_e_value_agree(seed, settings):
    result = savi.compare(
        archive(seed, days=400, leads=(1, 2, 5)), **OPTIONS | settings, paths=True, alpha=0.1
    )
    k_of = (lambda lag: 1) if settings.get("method") in ("adaptive", "long_run") else naive.k_of
    level = pl.col("lead").replace_strict({lag: np.log(2 * k_of(lag) / 0.1) for lag in (1, 2, 5)})
    wins = {"a": (pl.col("lower") > 0).fill_null(False), "b": (pl.col("upper") < 0).fill_null(False)}
    assert result.comparisons["winner"].is_not_null().any()
    for side, by_interval in wins.items():
        assert result.paths.select(by_interval == (pl.col(f"log_e_{side}") > level)).to_series().all()
        assert (
            result.comparisons.select(by_interval == pl.col("winner").eq_missing(pl.col(f"model_{side}")))
            .to_series()
            .all()
        )
    found = result.comparisons.drop_nulls("discovery")
    assert (found["discovery"] == found["winner"]).all()
    assert (found["adjusted_lower"] * found["adjusted_upper"] > 0).all()
    assert (found["adjusted_lower"] <= found["lower"] + 1e-12).all()


def test_a_lasting_discovery_is_never_withdrawn():
    data = archive(7, days=300, leads=(1,))
    faded = data.with_columns(
        pl.when(pl.col("day").rank("dense") > 100).then(pl.col(new)).otherwise(old).alias(old)
        for old, new in (("a", "c"), ("c", "a"))
    )
    for lasting in (True, False):
        found = [
            savi.compare(faded.head(3 * days), **OPTIONS, lasting=lasting)
            .comparisons["discovery"]
            .is_not_null()
            for days in range(20, 301, 20)
        ]
        assert any((before & ~after).any() for before, after in itertools.pairwise(found)) != lasting
