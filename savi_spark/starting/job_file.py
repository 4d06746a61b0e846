"""A commented job file for a source."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

from savi_spark import engines
from savi_spark.engines.computing import Engine
from savi_spark.sources.files import GRID, Files
from savi_spark.sources.grids.opening import is_grid, open_parts
from savi_spark.sources.layouts.hubverse import is_hub
from savi_spark.sources.opening import open_table
from savi_spark.sources.tables import Request
from savi_spark.spec.keywords import EngineKeywords
from savi_spark.spec.options import Spec
from savi_spark.starting.forecasts import ForecastGuesses
from savi_spark.starting.guess import Guess, left_open, method_guess
from savi_spark.starting.layouts import grid_guesses, hub_guesses, is_nixtla, nixtla_guesses
from savi_spark.starting.rounds import RoundGuesses
from savi_spark.starting.sample import Sample
from savi_spark.support.failures import explained
from savi_spark.support.locations import absolute, scrubbed

_HEAD = """\
# These are guesses from the columns alone. Check each, and answer the open questions. Then:
#   savi run THIS_FILE && savi report savi-results
# Settle the choices before you look at a result: changing them afterwards voids the guarantee.
"""


def _table_guesses(sample: Sample) -> Iterator[Guess]:
    rounds = RoundGuesses(sample)
    forecasts = ForecastGuesses(sample, rounds.taken)
    yield from rounds.time_guesses()
    yield from forecasts.guesses
    if doubtful := [name for name, doubt in sample.doubts.items() if "decimal" in doubt]:
        yield left_open("decimal", "comma", f"Is the decimal mark of {doubtful[0]} a point or a comma?")
    yield from rounds.group_guesses(forecasts.used, forecasts.layers)
    yield from rounds.lag_guesses()
    yield method_guess(is_lagged=rounds.is_lagged, has_range=True)


def _guesses(engine: Engine, source: str, spec: Spec) -> Iterator[Guess]:
    if is_hub(absolute(source)):
        return hub_guesses(engine, absolute(source), spec)
    table = None if is_grid(source) else open_table(engine, source, spec)
    if table is None or (isinstance(table, Files) and table.kind == GRID):
        return grid_guesses(open_parts(engine, source, spec, unnamed="value", lists_stores=False)[0].dataset)
    if is_nixtla(columns := table.columns(Request(()))):
        return nixtla_guesses(columns, spec)
    return _table_guesses(Sample(engine, table, spec))


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(own)}" for key, own in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    plain = int(value) if isinstance(value, float) and value.is_integer() else value
    return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")


def _lines(guess: Guess) -> str:
    # A name from the source must not end the comment.
    reason = "".join(own if own.isprintable() else " " for own in guess.reason)
    line = f"{guess.key} = {_toml(guess.value)}"
    if guess.is_open:
        return f"# Open. {reason}\n# {line}\n"
    return f"{line}  # guess: {reason}\n" if reason else f"{line}\n"


def job_file(source: str, options: Mapping[str, Any]) -> str:
    """`options` say where to run and how to read text. Storage options, being secret, are not written."""
    where = {key: options.get(key) for key in EngineKeywords.__annotations__}
    reading = {key: value for key, value in options.items() if key not in where}
    engine = engines.choose(None, **where)
    try:
        with explained("read the source", engine.storage.options):
            guesses = list(_guesses(engine, source, Spec.of(reading)))
    finally:
        engine.release()
    stated = {"source": scrubbed(source), "output": "savi-results", "engine": where["engine"], **reading}
    given = [Guess(key, value, "") for key, value in stated.items() if value is not None]
    return "\n".join([_HEAD, "".join(map(_lines, given)), "".join(map(_lines, guesses))])
