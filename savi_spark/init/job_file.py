"""The guesses about a source are written as a job file, with the reason for each in a comment."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

from savi_spark import engines
from savi_spark.init.forecasts import ForecastGuesses
from savi_spark.init.rounds import RoundGuesses
from savi_spark.init.sample import Sample
from savi_spark.sources.layouts.choosing import layout_guesses
from savi_spark.sources.layouts.guesses import Guess, left_open, method_guess
from savi_spark.sources.layouts.layout import Source
from savi_spark.spec.keywords import EngineKeywords
from savi_spark.spec.options import Spec
from savi_spark.support.failures import explained
from savi_spark.support.locations import scrubbed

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
    yield from rounds.group_guesses(forecasts.used, forecasts.long_columns)
    yield from rounds.lag_guesses()
    yield method_guess(is_lagged=rounds.is_lagged, has_range=True)


def _guesses(source: Source) -> list[Guess]:
    guesses = layout_guesses(source)
    if guesses is None:
        guesses = _table_guesses(Sample(source.engine, source.table, source.spec))
    return list(guesses)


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
    """Return the text of a starting job file for a source.

    `options` say where to run and how to read text. Storage options, being secret, are not written.
    """
    where = {key: options.get(key) for key in EngineKeywords.__annotations__}
    reading = {key: value for key, value in options.items() if key not in where}
    engine = engines.choose(None, **where)
    try:
        with explained("read the source", engine.storage.options):
            guesses = _guesses(Source(engine, source, Spec.of(reading)))
    finally:
        engine.release()
    stated = {"source": scrubbed(source), "output": "savi-results", "engine": where["engine"], **reading}
    guessed = {guess.key for guess in guesses if not guess.is_open}
    given = [
        Guess(key, value, "") for key, value in stated.items() if value is not None and key not in guessed
    ]
    return "\n".join([_HEAD, "".join(map(_lines, given)), "".join(map(_lines, guesses))])
