"""A table without an outcome may hold ready-made losses, such as a backtest's error in each fold.

The danger is a column in which higher is better, since comparing it as a loss reverses the verdict. A merit,
such as accuracy, is known by its name and is turned round. A column that is named like a loss, but goes below
0 or beyond that loss's range, becomes a question whose example derives a loss from it. All the columns of one
measure are treated alike, so that no conversion favours a model.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.init.sample import Sample
from savi_spark.sources.column_names import is_named_like_a_loss, is_named_like_a_merit, range_of_loss, words
from savi_spark.sources.formats.tables import sql_name
from savi_spark.sources.layouts.guesses import Guess, needed
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import listed

# Names that differ in one of these words are other measures of one model, and not other models.
_MEASURE_WORDS = {
    *("train", "val", "valid", "validation", "test", "mean", "median", "min", "max", "std"),
    *("abs", "absolute", "squared", "sq", "percentage", "pct", "relative", "scaled", "log"),
}
# Up to so many distinct values below 0, beside over so many others, are likely codes for a missing value.
_MOST_CODES, _MANY_VALUES = 3, 20
_ONE_MEASURE = (
    "They must be one measure of several models. If each model has a table of its own, stack them with a "
    "column `model`."
)


class _Reading(NamedTuple):
    """One way to make losses of doubtful columns. `sql` has {} for a column, and `effect` is its verb."""

    sql: str
    effect: str


_NEGATED = _Reading("-{}", "negates")
_SIZE = _Reading("abs({})", "takes the size of")
_UNCHANGED = _Reading("{}", "keeps")
_WITHOUT_CODE = _Reading("CASE WHEN {0} >= 0 THEN {0} END", "takes the values below 0 as missing in")


def score_columns(sample: Sample, free: Sequence[str]) -> list[str]:
    """List the columns of numbers that are named like a loss or a merit."""
    return [name for name in free if _is_named_like_a_score(name) and sample.is_number(name)]


def _is_named_like_a_score(name: str) -> bool:
    return is_named_like_a_loss(name) or is_named_like_a_merit(name)


def _as_loss(sample: Sample, name: str, *, is_a_share: bool) -> str:
    """Give SQL that turns a column in which higher is better into a loss."""
    if sample.holds_truth_words(name):
        return f"CAST(NOT {sql_name(name)} AS INT)" + ("" if is_a_share else " - 1")
    return f"1 - {sql_name(name)}" if is_a_share else f"-{sql_name(name)}"


def _as_losses(sample: Sample, merits: Sequence[str]) -> dict[str, str]:
    """Turn all the `merits` in one way, since a 1 added to only some of them would decide the winner."""
    are_shares = all(sample.is_within(name, 0, 1) for name in merits)
    return {name: _as_loss(sample, name, is_a_share=are_shares) for name in merits}


def _is_of_the_measure(word: str) -> bool:
    return word in _MEASURE_WORDS or _is_named_like_a_score(word)


def _measure(name: str) -> frozenset[str]:
    """Give the words of a name that say what is measured, and not for which model."""
    return frozenset(filter(_is_of_the_measure, words(name)))


def _share_a_measure(names: Sequence[str]) -> bool:
    """Tell whether names differ in one word only, which then names the model, as in mae_ets and mae_arima."""
    spelled = [words(name) for name in names]
    if len(names) < 2 or len(set(map(len, spelled))) > 1:
        return False
    differing = [set(at_place) for at_place in zip(*spelled, strict=True) if len(set(at_place)) > 1]
    return len(differing) == 1 and not any(map(_is_of_the_measure, differing[0]))


def _doubt(sample: Sample, names: Sequence[str]) -> str | None:
    """Say why the columns of one measure may be no losses as they stand."""
    if signed := [name for name in names if not sample.is_within(name, 0, np.inf)]:
        return f"{listed(signed, 12)} can be below 0."
    limits = range_of_loss(names[0])
    if limits and (large := [name for name in names if np.nanmean(sample.numbers(name)) > limits.most]):
        return f"The mean of {listed(large, 12)} is above {limits.most:g}, which {limits.score} never is."
    if unnamed := [name for name in names if not _is_named_like_a_score(name)]:
        return f"Nothing in the name of {listed(unnamed, 12)} says that lower is better."
    return None


def _has_a_low_tail(values: Floats) -> bool:
    """Tell whether values trail off downwards. Bad misses make points do so, and a loss the opposite."""
    return bool(np.mean((values - values.mean()) ** 3) < 0)


def _likeliest_reading(sample: Sample, names: Sequence[str]) -> _Reading:
    """Choose one reading for all the columns of a measure. It looks at them together, so it favours none."""
    values = np.concatenate([sample.numbers(name) for name in names])
    values = values[np.isfinite(values)]
    negatives = np.unique(values[values < 0])
    limits, measure = range_of_loss(names[0]), _measure(names[0])
    rest = values[values >= 0]
    are_codes = 0 < len(negatives) <= _MOST_CODES and len(np.unique(rest)) > _MANY_VALUES
    if are_codes and not _has_a_low_tail(rest):
        return _WITHOUT_CODE
    if len(negatives) and limits:
        return _NEGATED
    if len(negatives) and measure & {"error", "err"}:
        return _SIZE
    if measure & {"nll", "regret"}:
        return _UNCHANGED
    return _NEGATED if _has_a_low_tail(values) else _UNCHANGED


class _Conversion(NamedTuple):
    """The expressions that make losses of columns, and the sentences that tell the user why and how."""

    derived: dict[str, str]
    doubts: list[str]


def _of_doubtful_losses(sample: Sample, names: Sequence[str]) -> _Conversion:
    """Suggest a conversion for each measure whose columns may be no losses as they stand."""
    by_measure: dict[object, list[str]] = {}
    for name in filter(sample.is_number, names):
        by_measure.setdefault(range_of_loss(name) or _measure(name) - _MEASURE_WORDS, []).append(name)
    conversion = _Conversion({}, [])
    for alike in by_measure.values():
        if doubt := _doubt(sample, alike):
            reading = _likeliest_reading(sample, alike)
            conversion.derived.update({name: reading.sql.format(sql_name(name)) for name in alike})
            conversion.doubts.append(f"{doubt} The example {reading.effect} {listed(alike, 12)}.")
    if conversion.doubts:
        conversion.doubts.append(
            "Higher may be better, as with points or a negated score: then negate, as in -x, or the worse "
            "model wins. An error with a sign is no loss: take its size, as in abs(x). If lower is better as "
            "they stand, give x itself."
        )
    return conversion


def _derive_question(conversion: _Conversion) -> Iterator[Guess]:
    if conversion.doubts:
        question = " ".join(
            ["How are the columns made into losses, where lower is better?", *conversion.doubts]
        )
        yield needed("derive", conversion.derived, question)


def _merit_doubt(merits: Sequence[str]) -> str:
    return (
        f"By its name, higher is better in {listed(merits)}, so as a loss it would make the worse model win"
    )


def _of_stated(sample: Sample, stated: Sequence[str], *, is_long: bool) -> Iterator[Guess]:
    """Check the columns that the user has named. They keep their names, so each is derived in its place."""
    merits = [name for name in stated if is_named_like_a_merit(name) and sample.is_number(name)]
    conversion = _of_doubtful_losses(sample, [name for name in stated if name not in merits])
    if merits:
        conversion.derived.update(_as_losses(sample, merits))
        conversion.doubts.insert(0, f"{_merit_doubt(merits)}: the example turns it round.")
    yield from _derive_question(conversion)
    if is_long and len(stated) > 1:
        yield needed("value", stated[0], f"Which one of {listed(stated, 12)} is to be compared?")
    elif is_long:
        yield Guess("value", stated[0], "as stated")


def _of_found(sample: Sample, scores: Sequence[str], *, is_long: bool) -> Iterator[Guess]:
    """Guess which of the columns that are named like scores to compare, and how to make losses of them."""
    key = "value" if is_long else "forecasts"
    merits = [name for name in scores if is_named_like_a_merit(name)]
    losses = {name: f"minus_{name}" if name in merits else name for name in scores}
    doubts = []
    if merits:
        derived = {losses[name]: sql for name, sql in _as_losses(sample, merits).items()}
        yield Guess("derive", derived, "these turn a score for which higher is better into a loss")
        doubts.append(f"{_merit_doubt(merits)}: take {listed(derived)} in its place.")
    conversion = _of_doubtful_losses(sample, [name for name in scores if name not in merits])
    yield from _derive_question(conversion)
    if is_long and len(scores) > 1:
        doubts.append(f"The candidates are {listed(losses.values(), 12)}.")
    if not is_long and not _share_a_measure(scores):
        doubts.append(f"The candidates are {listed(losses.values(), 12)}. {_ONE_MEASURE}")
    value = losses[scores[0]] if is_long else [losses[name] for name in _of_one_measure(scores)]
    if doubts:
        yield needed(key, value, " ".join(["Which losses are to be compared?", *doubts]))
    else:
        yield Guess(
            key, value, "named like a loss" if conversion.doubts else "named like a loss, and never below 0"
        )


def _of_one_measure(scores: Sequence[str]) -> list[str]:
    """List the columns of the commonest measure, or all if no two share one."""
    alike = max(
        ([other for other in scores if _measure(other) == _measure(name)] for name in scores), key=len
    )
    return alike if len(alike) > 1 else list(scores)


def loss_guesses(sample: Sample, scores: Sequence[str], *, is_long: bool) -> Iterator[Guess]:
    """Guess the `value` of a long table, or the `forecasts` of a wide one, among the `scores`.

    Columns that were stated take the place of the `scores`, and meet the same checks.
    """
    stated = sample.stated_forecasts
    yield from (_of_stated if stated else _of_found)(sample, stated or scores, is_long=is_long)
    if not is_long and len(set(map(_measure, stated))) > 1:
        question = f"Are {listed(stated, 12)} losses that can be compared? Their names differ. {_ONE_MEASURE}"
        yield needed("score", "loss", question)
    else:
        yield Guess("score", "loss", "the table has ready-made losses, and no outcome that forecasts follow")
