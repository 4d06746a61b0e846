"""Guesses for the sources that describe themselves: hubs, Nixtla's tables and grids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from savi_spark.engines.computing import Engine
from savi_spark.sources.layouts.horizons import HORIZON
from savi_spark.sources.layouts.hubverse import Hub
from savi_spark.sources.layouts.nixtla import CUTOFF, Nixtla, models_in
from savi_spark.spec.options import Spec
from savi_spark.starting.guess import Guess, left_open, method_guess
from savi_spark.support.errors import listed


def hub_guesses(engine: Engine, location: str, spec: Spec) -> Iterator[Guess]:
    found = Hub(engine, location, spec).spec
    yield Guess("layout", "hubverse", "it has model-output/; the columns and the lag follow from that")
    yield Guess("score", found.score, "it suits the type of the hub's forecasts")
    pooled = [name for name in found.by if name != "location"]
    yield Guess("by", pooled, 'a season is short, so locations are pooled; add "location" to tell them apart')
    yield left_open(
        "lag_offset", 2, "Is a round's outcome published only after the next forecast is due? 1 is assumed."
    )
    yield Guess("method", "adaptive", "the strongest on pooled rounds, and it needs no least number of them")


def is_nixtla(columns: Sequence[str]) -> bool:
    return CUTOFF in columns and (columns.index(CUTOFF) == 2 or {"unique_id", "ds"} <= set(columns))


def nixtla_guesses(columns: Sequence[str], spec: Spec) -> Iterator[Guess]:
    yield Guess(
        "layout", "nixtla", "it has a series, a time and a cutoff; the horizon and the lag follow from those"
    )
    outcome = "y" if "y" in columns else columns[(columns.index(CUTOFF) + 1) % len(columns)]
    found = Nixtla(spec.with_defaults(outcome=outcome), columns)
    series, time = (found.wants[key].name for key in ("series", "ds"))
    yield Guess("time", time, "by its name" if time == "ds" else "it stands just before the cutoff")
    yield Guess("outcome", outcome, "by its name" if outcome == "y" else "it stands just after the cutoff")
    yield Guess("forecasts", models_in(columns, [series, time, outcome, HORIZON]), "the other columns")
    intervals = '; "interval:0.8" scores -lo-80 and -hi-80' * any("-lo-" in name for name in columns)
    yield Guess("score", "absolute", f"for amounts{intervals}")
    yield Guess(
        "by", [HORIZON], f'backtests are short, so series are pooled; add "{series}" to tell them apart'
    )
    yield Guess(
        "method", "adaptive", 'it needs no least number of windows; with hundreds, "long_run" is stronger'
    )


def grid_guesses(dataset: Any) -> Iterator[Guess]:
    """A grid's time, lead and lag are read from its attributes when the job runs."""
    variables = [str(name) for name, own in dataset.data_vars.items() if own.ndim and "bnds" not in str(name)]
    yield left_open(
        "outcome",
        next(iter(variables), ""),
        f"Needed: which variable holds what happened? There are {listed(variables, 12)}.",
    )
    yield left_open("forecasts", variables[1:], "Needed, if this source holds the forecasts too.")
    yield left_open(
        "forecasts_from",
        {"one": "one.zarr", "two": "two.zarr"},
        "Needed, if each model has a store of its own.",
    )
    yield left_open(
        "by", [], f"Which dimensions make a group? There are {listed(list(map(str, dataset.dims)), 12)}."
    )
    yield left_open("regions", ["global", "tropics"], "Do you want a verdict for whole regions?")
    yield Guess("score", "rmse", 'usual for fields; "crps" is for ensembles')
    yield method_guess(is_lagged=True, has_range=False)
