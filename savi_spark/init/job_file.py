"""The guesses about a source are written as a job file, with the reason for each in a comment.

The file has three parts: the keys that the user stated, the guesses, and offers of optional keys. A guess is
a line of TOML. An offer is a comment. A question is a line `open.KEY`, which stops the job, above a commented
example.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from savi_spark import engines
from savi_spark.findings.outlook import SHORT_RECORD, short_record_settings
from savi_spark.init.sample import Sample
from savi_spark.init.table_guesses import table_guesses
from savi_spark.sources.formats.files import Files
from savi_spark.sources.layouts.guesses import OPEN, Guess, left_open, needed, offered_paths
from savi_spark.sources.layouts.layout import Source
from savi_spark.sources.layouts.registry import layout_guesses
from savi_spark.spec import kinds
from savi_spark.spec.keywords import EngineKeywords
from savi_spark.spec.options import Spec
from savi_spark.support.errors import counted
from savi_spark.support.failures import explained
from savi_spark.support.locations import scrubbed

_HEAD = """\
# Check each guess. A line that starts with `open.` is a question, and stops the job until its key is stated.
#   savi run THIS_FILE && savi report savi-results
# Settle the choices before you look at a result: changing them afterwards voids the guarantee.
"""


def _guesses(source: Source) -> Iterator[Guess]:
    """Give the layout's guesses or else a table's, adapted to a short record and to the engine."""
    guesses = layout_guesses(source)
    if guesses is None:
        guesses = table_guesses(Sample(source.engine, source.table, source.spec))
    for guess in _with_one_derive(list(guesses)):
        if guess.rounds is not None and guess.rounds < SHORT_RECORD:
            yield from _for_a_short_record(guess.rounds)
        elif guess.key == "paths" and source.engine.name == "spark":
            # With paths, Spark cannot fold a small source on the driver, and has one more table to write.
            yield offered_paths(guess.value)
        else:
            yield guess


def _with_one_derive(guesses: Sequence[Guess]) -> list[Guess]:
    """Join the guesses of `derive`, which a file can hold only once. If one is a question, the whole is."""
    parts = [guess for guess in guesses if guess.key == "derive"]
    if len(parts) < 2:
        return list(guesses)
    value = {name: sql for part in parts for name, sql in part.value.items()}
    reasons = "; ".join(part.reason for part in parts if not part.is_needed)
    joined = Guess("derive", value, reasons)
    if questions := [part.reason for part in parts if part.is_needed]:
        joined = needed("derive", value, f"{' '.join(questions)} Keep its other entries: {reasons}.")
    return [
        joined if guess is parts[0] else guess
        for guess in guesses
        if guess is parts[0] or guess.key != "derive"
    ]


def _for_a_short_record(rounds: float) -> Iterator[Guess]:
    """Replace the guess of `method` by the settings that decide most in so few rounds."""
    settings = short_record_settings(rounds)
    length = counted(round(rounds), "round")
    merit = f"it decides most on a record of {length}"
    if round(rounds) < settings.min_rounds:
        merit = (
            f"nothing can be decided yet, with {length} of the {settings.min_rounds} that it needs; from "
            "then on it decides most"
        )
    reason = f'{merit}, but its guarantee is approximate; "adaptive" is exact'
    yield Guess("method", settings.method, reason)
    yield Guess("min_rounds", settings.min_rounds, "a short record gets a result from this round on")
    yield Guess("tuned_for", settings.tuned_for, "near the record's length")


def _offers(guesses: Sequence[Guess]) -> Iterator[Guess]:
    """Offer a champion and, for several models that forecast an outcome, their blend as a rival."""
    # What a long table is offered as `forecasts` are columns, and not its models.
    if any(guess.key == "value" for guess in guesses):
        guesses = [guess for guess in guesses if not (guess.key == "forecasts" and guess.is_open)]
    values = {guess.key: guess.value for guess in guesses}
    named = values.get("forecasts_from") or values.get("forecasts") or ()
    models = list(named) if isinstance(named, Mapping) else [model.name for model in kinds.forecasts(named)]
    question = (
        "Which model is in use? Naming it adds the model to use in each group, and alarms if it breaks."
    )
    yield left_open("champion", models[0] if models else "NAME", question)
    if len(models) != 1 and "reference" not in values and values.get("score") != "loss":
        yield left_open(
            "reference", ["blend"], "The mean of the forecasts often beats each of them. It can be a rival."
        )


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    plain = int(value) if isinstance(value, float) and value.is_integer() else value
    return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")


def _on_one_line(text: str) -> str:
    """Replace line breaks and the like, so that a name from the source cannot end a comment."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _lines(guess: Guess) -> str:
    reason = _on_one_line(guess.reason)
    line = f"{guess.key} = {_toml(guess.value)}"
    if guess.is_needed:
        return f"{OPEN}.{guess.key} = {_toml(reason)}\n# {line}\n"
    if guess.is_open:
        return f"# {reason}\n# {line}\n"
    return f"{line}  # guess: {reason}\n" if reason else f"{line}\n"


def _files_left_out(source: Source) -> str:
    """Give comments on the files that the listing of a folder passed over."""
    table = vars(source).get("table")  # A grid or a hub is never opened as one table.
    notices = table.notices if isinstance(table, Files) else []
    return "".join(f"# {_on_one_line(notice.text)}\n" for notice in notices)


def job_file(source: str, options: Mapping[str, Any]) -> str:
    """Return the text of a starting job file for a source.

    `options` say where to run, how to read text, and what is known already.
    Storage options, being secret, are not written.
    """
    where = {key: options.get(key) for key in EngineKeywords.__annotations__}
    reading = {key: value for key, value in options.items() if key not in where}
    engine = engines.choose(None, **where)
    try:
        with explained("read the source", engine.storage.options):
            opened = Source(engine, source, Spec.of(reading))
            guesses = list(_guesses(opened))
    finally:
        engine.release()
    stated = {"source": scrubbed(source), "output": "savi-results", "engine": where["engine"], **reading}
    # A long table's one stated forecast is its `value`.
    if any(guess.key == "value" for guess in guesses):
        stated["forecasts"] = None
    # A folder of stores gives way to the store that holds the outcomes.
    if any(guess.key == "source" for guess in guesses):
        stated["source"] = None
    given = [Guess(key, value, "") for key, value in stated.items() if value is not None]
    guesses = [guess for guess in guesses if reading.get(guess.key) is None]
    parts = given, guesses, _offers([*given, *guesses])
    return "\n".join([_HEAD + _files_left_out(opened), *("".join(map(_lines, part)) for part in parts)])
