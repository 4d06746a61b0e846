"""These tables of docs/side-by-side.md are about sparse, skewed and short records."""

from unittest import mock

import numpy as np
import polars as pl

import savi_spark as savi
from benchmarks.common import markdown_table
from savi_spark import scores, stats
from savi_spark.findings.outlook import short_record_settings
from savi_spark.folding.plan import Plan

GROUPS, GUARD_RUNS, SHORT_RUNS = 1000, 40, 2000
APPROXIMATE = ("auto", "long_run")
RMSE = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "by": "g", "score": "rmse"}
# Each kind of outcome has a way to draw it, and its mean.
OUTCOMES = {
    "Poisson, mean 0.02": (lambda random, size: random.poisson(0.02, size), 0.02),
    "Poisson, mean 0.1": (lambda random, size: random.poisson(0.1, size), 0.1),
    "Poisson, mean 0.5": (lambda random, size: random.poisson(0.5, size), 0.5),
    "lognormal, sigma 1": (lambda random, size: random.lognormal(0, 1, size), np.exp(0.5)),
    "lognormal, sigma 1.5": (lambda random, size: random.lognormal(0, 1.5, size), np.exp(1.125)),
}


def _discoveries(source, options):
    """Count the discoveries with the guard, and without it."""
    guarded = savi.compare(source, **options).comparisons["discovery"].count()
    with mock.patch.object(Plan, "guard", None):
        return guarded, savi.compare(source, **options).comparisons["discovery"].count()


def _table(outcomes, a, b):
    t, g = np.indices(outcomes.shape).reshape(2, -1)
    return pl.DataFrame({"t": t, "g": g, "y": outcomes.ravel().astype(float), "a": a, "b": b})


def false_discoveries():
    random, rows = np.random.default_rng(0), []
    for name, (draw, mean) in OUTCOMES.items():
        for rounds in (120, 400):
            tables = (_table(draw(random, (rounds, GROUPS)), mean / 2, 1.5 * mean) for _ in range(GUARD_RUNS))
            found = [
                [_discoveries(table, RMSE | {"method": method}) for method in APPROXIMATE] for table in tables
            ]
            failed = (np.array(found) > 0).sum(axis=0)
            rows.append([name, rounds, *(f"{guarded} ({unguarded})" for guarded, unguarded in failed)])
    return markdown_table(["outcomes", "rounds", *(f"`{method}`" for method in APPROXIMATE)], rows)


def discoveries_kept(archives):
    """`archives` has a source and options for each name."""
    rows = []
    for name, (source, options) in archives.items():
        found = [_discoveries(source, options | {"method": method}) for method in ("asymptotic", "long_run")]
        rows.append([name, *(f"{guarded} ({unguarded})" for guarded, unguarded in found)])
    return markdown_table(["archive", "`asymptotic`", "`long_run`"], rows)


def _short_methods(rounds):
    return {
        "`adaptive`": {"method": "adaptive"},
        "short-record settings": short_record_settings(rounds)._asdict(),
    }


def _many_models():
    """Sixty models, whose errors grow to three times the best one's, over 40 rounds of 20 places."""
    random = np.random.default_rng(0)
    y = random.normal(0, 3, 800)
    models = {f"m{k}": y + random.normal(0, 1 + k / 30, 800) for k in range(60)}
    table = pl.DataFrame({"t": np.arange(800) // 20, "y": y} | models)
    return table, {"forecasts": list(models), "outcome": "y", "time": "t", "score": "absolute"}


def short_decisions(games, hub):
    first_dates = games.filter(pl.col("date").rank("dense") <= 90)
    baseball = {"forecasts": ["vegas", "fivethirtyeight", "laplace", "k29", "constant"], "outcome": "y"}
    rows = []
    for name, rounds, (source, options) in (
        ("60 generated models, 20 places pooled", 40, _many_models()),
        ("baseball's first dates, pooled by date", 90, (first_dates, baseball | {"time": "date"})),
        ("flu hub, pooled by horizon", 27, (hub, {"by": "horizon"})),
    ):
        found = [
            savi.compare(source, **options, **settings).comparisons
            for settings in _short_methods(rounds).values()
        ]
        rows.append(
            [name, rounds, f"{len(found[0]):,}", *(f"{table['discovery'].count():,}" for table in found)]
        )
    return markdown_table(["archive", "rounds", "comparisons", *_short_methods(0)], rows)


def _event(happens, chance):
    """Give x, lo and hi for forecasts that miss an event's chance by the same amount, on either side."""
    y, score = happens.ravel().astype(float), scores.Brier()
    a, b = np.full(len(y), chance / 2), np.full(len(y), 1.5 * chance)
    channels = score.loss(b, y) - score.loss(a, y), *score.range(a, b)
    return tuple(channel.reshape(happens.shape) for channel in channels)


def _short_equal_models(random, rounds, airports):
    """For each case: its name, its lag, and x with lo and hi."""
    rain = airports.filter(lead=1).select("idr", "hclr", "rain").drop_nulls().to_numpy().T.astype(float)
    a, b, y = rain
    score = scores.Brier()
    channels = np.stack([score.loss(b, y) - score.loss(a, y), *score.range(a, b)])
    channels -= channels[0].mean()
    yield (
        "real probabilities of rain, days shuffled",
        1,
        channels[:, random.integers(0, len(y), (SHORT_RUNS, rounds))],
    )
    for chance in (0.01, 0.1, 0.5):
        yield f"a {chance:.0%} event", 1, _event(random.random((SHORT_RUNS, rounds)) < chance, chance)
    lasting = np.repeat(random.random((SHORT_RUNS, rounds // 4)) < 0.1, 4, axis=1)
    yield "a 10% event that lasts 4 rounds", 4, _event(lasting, 0.1)
    yield "the same, **with the lag forgotten**", 1, _event(lasting, 0.1)


def short_false_alarms(airports):
    random, rates = np.random.default_rng(0), {}
    for rounds in (40, 80):
        for name, lag, channels in _short_equal_models(random, rounds, airports):
            for settings in _short_methods(rounds).values():
                fold = stats.Fold(**settings, lag=lag)
                fold.feed(*channels)
                rate = (fold.summary().first_decided > 0).mean()
                rates.setdefault((name, lag), []).append(f"**{rate:.1%}**" if rate > 0.05 else f"{rate:.1%}")
    header = [f"{name}, {rounds} rounds" for rounds in (40, 80) for name in _short_methods(rounds)]
    return markdown_table(
        ["differences of losses", "lag", *header], [[*key, *shares] for key, shares in rates.items()]
    )
