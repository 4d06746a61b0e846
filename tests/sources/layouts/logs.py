"""An inference table is made from a known wide table."""

import datetime

import numpy as np
import polars as pl
import pyarrow as pa

LONG = {"model": "model_id", "value": "p", "outcome": "label", "ids": "request"}
WIDE = {"forecasts": ["1", "2"], "outcome": "label"}


def requests(count=600, seed=0):
    """A request comes every four hours, and each sixth just before midnight. Model 2 is the better."""
    random = np.random.default_rng(seed)
    chance = random.beta(0.5, 0.5, count)
    start = datetime.datetime(2024, 1, 1, 3, 59, 59, 980_000, datetime.UTC)
    return pl.DataFrame(
        {
            "request": [f"r{number}" for number in range(count)],
            "ts": [start + datetime.timedelta(hours=4 * number) for number in range(count)],
            "label": (random.random(count) < chance).astype(int),
            "1": 0.5 * chance + 0.5 * random.random(count),
            "2": 0.9 * chance + 0.1 * random.random(count),
        }
    )


def logged(wide, delay=40):
    """Give the long table, in which model 2 answers so many milliseconds after model 1."""
    long = wide.unpivot(
        ["1", "2"], index=["request", "ts", "label"], variable_name="model_id", value_name="p"
    )
    later = pl.duration(milliseconds=delay * (pl.col("model_id") == "2").cast(pl.Int64))
    return long.with_columns(pl.col("ts") + later, pl.col("model_id").cast(pl.Int64)).sort("ts")


def as_maps(probabilities, keys):
    """Make a map of each row. Its entries come in a different order from row to row."""
    entries = [list(zip(keys, row, strict=True))[:: (-1) ** at] for at, row in enumerate(probabilities)]
    return pl.Series(pa.array(entries, pa.map_(pa.array(keys).type, pa.float64())))


def with_maps(long, keys=("0", "1")):
    return long.with_columns(p=as_maps([(1 - chance, chance) for chance in long["p"]], list(keys)))
