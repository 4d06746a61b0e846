"""Regenerates docs/side-by-side.md: what each method decides, and how often it is wrong."""

import itertools
from pathlib import Path

import numpy as np
import polars as pl

import savi_spark as savi
from benchmarks import actions, hard_records
from benchmarks.common import REFERENCE, markdown_table
from savi_spark import scores, stats

METHODS = ("range", "bernstein", "adaptive", "asymptotic", "long_run")
RUNS, ROUNDS, BLOCK = 1000, 2000, 30
NO_RANGE = (None, None)


def archives(airports, games):
    rain = {"forecasts": ["idr", "hclr", "hclr_noscale"], "outcome": "rain", "time": "date", "lag": "lead"}
    amounts = rain | {"forecasts": ["hres", "ctr"], "outcome": "mm", "score": "absolute"}
    baseball = {"forecasts": ["vegas", "fivethirtyeight", "laplace", "k29", "constant"], "outcome": "y"}
    grid = savi.datasets.weather_grid(days=730).with_columns(band=(pl.col("lon") + 10) // 7.01)
    on_grid = {"forecasts": ["physics", "neural"], "outcome": "rain", "time": "date", "lag": "lead"}
    return {
        "airports, rain, by airport and lead": (airports, rain | {"by": ["airport", "lead"]}),
        "airports, rain, pooled by lead": (airports, rain | {"by": "lead"}),
        "airports, amounts, by airport and lead": (airports, amounts | {"by": ["airport", "lead"]}),
        "baseball, a round for each game": (games, baseball | {"time": "row"}),
        "baseball, pooled by date": (games, baseball | {"time": "date"}),
        "flu hub, 27 weeks, pooled by horizon": (REFERENCE / "data/flu_hub", {"by": "horizon"}),
        "generated grid, 6 bands by 3 leads": (grid, on_grid | {"by": ["band", "lead"]}),
    }


def _decisions(source, options, method):
    """How many comparisons and discoveries, and the rounds to each first decision."""
    try:
        result = savi.compare(source, **options, method=method, paths=True)
    except savi.InputError:  # `bernstein` has no bound for amounts.
        return None
    keys = result.paths.columns[: result.paths.columns.index("model_b") + 1]
    decided = result.paths.filter((pl.col("lower") > 0) | (pl.col("upper") < 0))
    firsts = decided.group_by(keys).agg(pl.col("rounds").min())["rounds"]
    return len(result.comparisons), result.comparisons["discovery"].count(), firsts.sort().to_list()


def decisions(airports, games):
    found, waits = [], []
    for name, (source, options) in archives(airports, games).items():
        results = [_decisions(source, options, method) for method in METHODS]
        found.append([name, results[0][0], *(result[1] if result else "" for result in results)])
        # The same rank for every method, so that one which decides more is not charged for the hard cases.
        rank = (max(len(result[2]) for result in results if result) + 1) // 2
        reached = [
            result and rank and len(result[2]) >= rank and f"{result[2][rank - 1]:,}" for result in results
        ]
        waits.append([name, rank or "", *("" if wait is None else wait or "never" for wait in reached)])
    header = [f"`{method}`" for method in METHODS]
    return (
        markdown_table(["archive", "comparisons", *header], found),
        markdown_table(["archive", "winners", *header], waits),
    )


def _overlapping(random, lag):
    """Standard normals, each the sum of `lag` shocks that it shares with its neighbours."""
    sums = np.cumsum(random.normal(size=(RUNS, ROUNDS + lag)), axis=1)
    return (sums[:, lag:] - sums[:, :-lag]) / np.sqrt(lag)


def _differences(score, a, b, y):
    return score.loss(b, y) - score.loss(a, y), *score.range(a, b)


def _resampled(random, score, series, block):
    """Real series of (a, b, y) without their mean. Each run is put together from blocks of one."""
    centred = []
    for columns in series:
        channels = np.stack(_differences(score, *(np.array(column, dtype=float) for column in columns)))
        centred.append(channels - channels[0].mean())
    runs = []
    for channels in itertools.islice(itertools.cycle(centred), RUNS):
        starts = random.integers(0, channels.shape[1], (-(-ROUNDS // block), 1))
        runs.append(channels.take((starts + np.arange(block)).ravel()[:ROUNDS], axis=1, mode="wrap"))
    return tuple(np.stack(runs, axis=1))


def _real_series(random, airports):
    ensemble = pl.read_csv(REFERENCE / "data/brussels_ensemble.csv", infer_schema_length=None).drop_nulls()
    members = ensemble.select(pl.col("^p[0-9]+$")).to_numpy()
    halves = [(members[:, :25], members[:, 25:], ensemble["obs"])]
    for lag, block, how in ((1, 1, "days shuffled"), (1, BLOCK, "in blocks"), (5, BLOCK, "in blocks")):
        places = airports.filter(lead=lag).partition_by("airport")
        pairs = list(itertools.combinations(["idr", "hclr", "hclr_noscale"], 2))
        rain = [(days[a], days[b], days["rain"]) for days in places for a, b in pairs]
        amounts = [(days["hres"], days["ctr"], days["mm"]) for days in places]
        yield (
            f"real probabilities of rain, {how}",
            lag,
            _resampled(random, scores.Brier(), rain, block),
            False,
        )
        yield f"real amounts, {how}", lag, _resampled(random, scores.Absolute(), amounts, block), True
        if (lag, block) == (1, BLOCK):
            spells = _resampled(random, scores.Brier(), rain, block)
            yield f"the same rain, {how}, with a lag for its spells", 10, spells, False
        if lag == 1:
            yield (
                f"real ensembles by CRPS, {how}",
                lag,
                _resampled(random, scores.CRPS(), halves, block),
                True,
            )


def _rare(happens):
    """Forecasts of 0.005 and 0.015, which are equally good for an event of 1%."""
    y = happens.ravel().astype(float)
    channels = _differences(scores.Brier(), np.full(len(y), 0.005), np.full(len(y), 0.015), y)
    return tuple(channel.reshape(happens.shape) for channel in channels)


def equal_models(airports):
    """For each case: its name, lag, x with lo and hi, and whether the score has units."""
    random = np.random.default_rng(0)
    for lag in (1, 2, 5, 20):
        yield "normal, fully overlapping", lag, (_overlapping(random, lag), *NO_RANGE), True
    for lag in (1, 5):
        yield (
            "won or lost, fully overlapping",
            lag,
            (0.5 * np.sign(_overlapping(random, lag)), -0.5, 0.5),
            False,
        )
    yield from _real_series(random, airports)
    for lag in (1, 5):
        yield "chi-squared", lag, (_overlapping(random, lag) ** 2 - 1, *NO_RANGE), True
    yield "a 1% event", 1, _rare(random.random((RUNS, ROUNDS)) < 0.01), False
    lasting = np.repeat(random.random((RUNS, ROUNDS // 5)) < 0.01, 5, axis=1)
    yield "a 1% event that lasts 5 rounds", 5, _rare(lasting), False
    skewed = random.lognormal(0, 1.5, (RUNS, ROUNDS)) - np.exp(1.5**2 / 2)
    yield "lognormal, sigma 1.5", 1, (skewed, *NO_RANGE), True
    forgotten = _overlapping(random, 5) > 0
    yield "overlapping for 5 rounds, **with the lag forgotten**", 1, (forgotten - 0.5, -0.5, 0.5), False


def _false_alarms(method, lag, rounds, has_units):
    is_exact = method not in ("asymptotic", "long_run")
    if is_exact and (rounds[1] is None or (method == "bernstein" and has_units)):
        return ""
    settings = {"v_opt": 10} if is_exact and not has_units else {}
    if method == "bernstein":
        settings["bound"] = 1.01  # Taking out a real series' mean can carry a difference just past 1.
    fold = stats.Fold(method, lag=lag, **settings)
    fold.feed(*rounds)
    rate = (fold.summary().first_decided > 0).mean()
    return f"**{rate:.1%}**" if rate > 0.05 else f"{rate:.1%}"


def false_alarms(airports):
    rows = [
        [name, lag, *(_false_alarms(method, lag, rounds, has_units) for method in METHODS)]
        for name, lag, rounds, has_units in equal_models(airports)
    ]
    return markdown_table(["differences of losses", "lag", *(f"`{method}`" for method in METHODS)], rows)


PAGE = """# The methods side by side

`make side-by-side` writes this page. All settings but the method are the defaults, so alpha is 0.05.
The first three methods have a finite-sample guarantee, and the last two an approximate one. An empty cell
means that the method cannot be used there. [Which method](concepts.md#which-method) draws the conclusions.

## Discoveries

After correcting for all of an archive's comparisons. The real ones are the
[reference archives](development.md#reference-archives), at the lag of their lead. The grid is that of
`datasets.weather_grid` over two years, with its cells pooled in bands of longitude.

{discoveries}

## Rounds to decide

The rounds until that many comparisons have had a winner, each taken alone. The number is half of what the
most decisive method reaches.

{rounds}

## False alarms

The share of {runs:,} runs in which one of two equally good models was ever the winner, looking after each of
{length:,} rounds. The standard error is 0.7 points at 5%, and rates above 5% are in bold. The 1% event is
forecast as 0.005 by one model and 0.015 by the other. The real series have their mean taken out, and are
resampled by single days or in blocks of {block}.

{false_alarms}

Blocks keep the spells in which one model really does better, so there the models are equal only in the
long run. A winner then says something true of the record so far, which is all that it claims, and
something false of the future. At lag 1 no method allows for spells. To ask about the long run, give
`long_run` a lag as long as a spell.

## The guard

The winners above are unguarded, but an approximate discovery must pass [the guard](methods.md#the-guard).
Below, two models miss the outcome's mean by half of it, on either side, so they are equally good under
`rmse`. A cell counts the runs, of {guard_runs}, in which one look at {groups:,} groups made any discovery.
The count without the guard is in brackets.

{false_discoveries}

These are the discoveries on the real archives, again with those without the guard in brackets.

{discoveries_kept}

## Short records

Under 100 rounds, with a score that has a range, `savi init` and the note on "undecided" give the
short-record settings: `long_run` with `min_rounds` of 20, and `tuned_for` near the record's length. These
are the discoveries.

{short_decisions}

These are the false alarms, as above, in {short_runs:,} runs.

{short_false_alarms}

## Alarms

Each fault is put into the champion's forecasts at {starts} different times; for the airports, at each of
the four, at lead 1. A cell has the median rounds from the fault to its first signal, and in brackets the
share of faults that got one within {followed} rounds. The alarms allow each series one false alarm in
{threshold:,} rounds. The window's signal is the rival as its `winner`, by `adaptive`, on any night.

{delays}

The last column counts alarms and rounds. The models there are not equally good in every spell, so such an
alarm need not be false.

## Choices

This is the share of the champion's loss that each policy saved out of sample. Before each month it chose a
model for each group, from the outcomes that were known by then. The airports are grouped by airport and
lead, with the lead as `family`. Discoveries are those of `long_run`. `blend` needs no choosing. Below 0 the
policy lost, as following the record can where a few huge errors make up much of it.

{savings}
"""


def guarded_archives(airports, games):
    """The real archives, and the airports' amounts by a score that has no range."""
    real = {
        name: entry for name, entry in archives(airports, games).items() if not name.startswith("generated")
    }
    squared = {"forecasts": ["hres", "ctr"], "outcome": "mm", "time": "date", "lag": "lead", "score": "rmse"}
    squared["reference"] = ["climatology", "persistence"]
    pooled = squared | {"reference": ["constant:2"], "by": "lead"}
    return real | {
        "airports, amounts by `rmse` with two references, by airport and lead": (
            airports,
            squared | {"by": ["airport", "lead"]},
        ),
        "airports, amounts by `rmse` with a constant, pooled by lead": (airports, pooled),
    }


def main():
    games = pl.read_csv(REFERENCE / "data/mlb.csv", infer_schema_length=None).with_row_index("row")
    airports = pl.read_csv(REFERENCE / "data/airports.csv", try_parse_dates=True, infer_schema_length=None)
    dated_games = games.with_columns(pl.col("date").str.to_date())
    discoveries, rounds = decisions(airports, games)
    tables = {"discoveries": discoveries, "rounds": rounds, "false_alarms": false_alarms(airports)}
    tables |= {
        "false_discoveries": hard_records.false_discoveries(),
        "discoveries_kept": hard_records.discoveries_kept(guarded_archives(airports, games)),
        "short_decisions": hard_records.short_decisions(games, REFERENCE / "data/flu_hub"),
        "short_false_alarms": hard_records.short_false_alarms(airports),
        "delays": actions.delays(airports, dated_games),
        "savings": actions.savings(airports, dated_games),
    }
    sizes = {
        "guard_runs": hard_records.GUARD_RUNS,
        "groups": hard_records.GROUPS,
        "short_runs": hard_records.SHORT_RUNS,
    }
    sizes |= {"starts": actions.STARTS, "followed": actions.FOLLOWED, "threshold": actions.THRESHOLD}
    page = PAGE.format(**tables, **sizes, runs=RUNS, length=ROUNDS, block=BLOCK)
    (Path(__file__).parents[1] / "docs/side-by-side.md").write_text(page)


if __name__ == "__main__":
    main()
