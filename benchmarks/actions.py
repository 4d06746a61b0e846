"""These tables of docs/side-by-side.md are about alarms and choices on the real archives."""

import datetime

import numpy as np
import polars as pl

import savi_spark as savi
from benchmarks.common import markdown_table

THRESHOLD, WINDOW_DAYS, STARTS = 3650, 90, 16
# Faults start no later than this many rounds before an archive's end, and are followed for as long.
FOLLOWED = 365
RAIN = {"outcome": "rain", "time": "date"}
AMOUNTS = {"outcome": "mm", "time": "date", "score": "absolute"}
BASEBALL = {"outcome": "y", "time": "date"}


def _faults(airports, games):
    """For each fault: its name, the series, the options with the champion first, and the broken forecast."""
    next_day = airports.filter(lead=1).rename({"airport": "series"})
    noise = np.random.default_rng(0).normal(0, 0.15, len(games))
    return (
        (
            "rain probabilities 0.2 too high",
            next_day,
            RAIN | {"forecasts": ["hclr", "idr"]},
            (pl.col("hclr") + 0.2).clip(0, 1),
        ),
        (
            "amounts that are a day stale",
            next_day,
            AMOUNTS | {"forecasts": ["hres", "ctr"]},
            pl.col("hres").shift().over("series"),
        ),
        (
            "noise of 0.15 in baseball odds",
            games.with_columns(series=pl.lit("all")),
            BASEBALL | {"forecasts": ["vegas", "fivethirtyeight"]},
            (pl.col("vegas") + noise).clip(0.01, 0.99),
        ),
    )


def _alarms(rows, options, by):
    """Give each series the same threshold, however many there are."""
    watched = max(1 << (rows.select(by).n_unique() - 1).bit_length(), 8)
    champion = options["forecasts"][0]
    return savi.compare(rows, **options, by=by, champion=champion, patience=THRESHOLD / watched).alarms


def _window_wins(rows, options, by):
    """Give the dates on which the rival is the winner under a window, with a look every night."""
    days = rows["date"].cast(pl.Int32)
    for period in range(days.min() // WINDOW_DAYS, days.max() // WINDOW_DAYS + 1):
        first = datetime.date(1970, 1, 1) + datetime.timedelta(days=period * WINDOW_DAYS)
        last = first + datetime.timedelta(days=WINDOW_DAYS - 1)
        if rows["date"].is_between(first, last).any():
            settings = {"window": f"{WINDOW_DAYS}d", "until": last, "method": "adaptive", "paths": True}
            paths = savi.compare(rows, **options, **settings, by=by).paths
            yield paths.filter(pl.col("date") >= first, pl.col("upper") < 0).select(*by, "date")


def _delay(rounds, signals, by):
    """Give the median rounds from a fault to its first signal, and the share of faults that get one."""
    firsts = rounds.join(signals, on=[*by, "date"], how="semi").group_by(by).agg(pl.col("age").min())
    faults = rounds.select(by).unique().join(firsts, on=by, how="left")
    median = faults["age"].fill_null(FOLLOWED + 1).median()
    return f"{median:.0f}" if median <= FOLLOWED else "never", f"{faults['age'].is_not_null().mean():.0%}"


def delays(airports, games):
    table, by = [], ["series", "start"]
    for name, rows, options, fault in _faults(airports, games):
        champion = options["forecasts"][0]
        rows = rows.with_columns(fault=fault, position=pl.col("date").rank("dense").over("series"))
        length = rows.group_by("series").agg(pl.col("position").max())["position"].min()
        starts = pl.DataFrame({"start": np.linspace(200, length - FOLLOWED, STARTS).astype(int)})
        copies = rows.join(starts, how="cross").with_columns(age=pl.col("position") - pl.col("start") + 1)
        copies = copies.filter(pl.col("age") <= FOLLOWED).sort("date")
        copies = copies.with_columns(
            pl.when(pl.col("age") > 0).then("fault").otherwise(champion).alias(champion)
        )
        rounds = copies.filter(pl.col("age") > 0).select(*by, "date", "age").unique()
        by_alarm = _delay(rounds, _alarms(copies, options, by), by)
        by_window = _delay(rounds, pl.concat(_window_wins(copies, options, by)), by)
        untouched = (
            f"{len(_alarms(rows, options, ['series']))} in {rows.select('series', 'date').n_unique():,}"
        )
        table.append([name, *(f"{delay} ({share})" for delay, share in (by_alarm, by_window)), untouched])
    return markdown_table(
        ["fault", "alarm", f'`window="{WINDOW_DAYS}d"`', "alarms on the untouched archive"], table
    )


def _policies(result, keys, champion):
    """Give each policy's model for each group, from what is known so far."""
    pairs = result.comparisons.filter(model_b=champion)
    by_gain = pairs.sort("advantage", descending=True)
    return {
        "`choices`": result.choices.select(*keys, "model"),
        "waiting for discoveries": by_gain.filter(pl.col("discovery") == pl.col("model_a")).select(
            *keys, model="model_a"
        ),
        "each group's leader": by_gain.filter(pl.col("advantage") > 0).select(*keys, model="model_a"),
    }


def _saved(rows, options, champion):
    """Choose before each month from the outcomes known by then, and give the share of the loss saved."""
    models, keys, outcome = options["forecasts"], options["by"], pl.col(options["outcome"])
    rows = rows.drop_nulls([*models, options["outcome"]]).sort("date")
    options = options | {"champion": champion, "baseline": champion, "method": "long_run"}
    totals, power = {}, 1 if options.get("score") == "absolute" else 2
    for (start,), month in list(rows.group_by_dynamic("date", every="1mo"))[1:]:
        known = savi.compare(rows, **options, until=start - datetime.timedelta(days=5))
        served = {
            "champion": month[champion],
            "`blend`": month.select(pl.mean_horizontal(models)).to_series(),
        }
        for policy, chosen in _policies(known, keys, champion).items():
            joined = month.join(chosen.unique(keys, keep="first"), on=keys, how="left", maintain_order="left")
            forecast = pl.coalesce(*(pl.when(model=name).then(name) for name in models), champion)
            served[policy] = joined.select(forecast).to_series()
        for policy, forecast in served.items():
            totals[policy] = (
                totals.get(policy, 0) + month.select(((forecast - outcome).abs() ** power).sum()).item()
            )
    policies = ("`choices`", "waiting for discoveries", "each group's leader", "`blend`")
    return {policy: f"{1 - totals[policy] / totals['champion']:z.2%}" for policy in policies}


def savings(airports, games):
    by_lead = {"by": ["airport", "lead"], "lag": "lead", "family": "lead"}
    rain = RAIN | by_lead | {"forecasts": ["idr", "hclr", "hclr_noscale"]}
    amounts = AMOUNTS | by_lead | {"forecasts": ["hres", "ctr"]}
    baseball = BASEBALL | {"by": ["home"], "forecasts": ["vegas", "fivethirtyeight", "laplace", "k29"]}
    cases = [
        ("airports, rain", airports, rain, "idr"),
        ("airports, rain", airports, rain, "hclr_noscale"),
        ("airports, rain", airports, rain, "hclr"),
        ("airports, amounts, absolute error", airports, amounts, "hres"),
        ("airports, amounts, squared error", airports, amounts | {"score": "squared"}, "hres"),
        ("baseball, by home team", games, baseball, "laplace"),
        ("baseball, by home team", games, baseball, "fivethirtyeight"),
        ("baseball, by home team, **the champion already best**", games, baseball, "vegas"),
    ]
    found = [(name, champion, _saved(rows, options, champion)) for name, rows, options, champion in cases]
    table = [[name, f"`{champion}`", *saved.values()] for name, champion, saved in found]
    return markdown_table(["archive", "champion", *found[0][2]], table)
