"""A table without an outcome may hold ready-made losses, such as a backtest's error in each fold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from savi_spark.init.sample import Sample, quoted
from savi_spark.sources.column_names import is_named_like_a_loss, is_named_like_a_merit, words
from savi_spark.sources.layouts.guesses import Guess, needed
from savi_spark.support.errors import listed

# Names that differ in one of these words are other measures of one model, and not other models.
_MEASURE_WORDS = {
    *("train", "val", "valid", "validation", "test", "mean", "median", "min", "max", "std"),
    *("abs", "absolute", "squared", "sq", "percentage", "pct", "relative", "scaled", "log"),
}


def score_columns(sample: Sample, free: Sequence[str]) -> list[str]:
    """List the columns of numbers that are named like a loss or a merit."""
    named = [name for name in free if is_named_like_a_loss(name) or is_named_like_a_merit(name)]
    return [name for name in named if sample.is_number(name)]


def _as_loss(sample: Sample, name: str) -> str:
    """Give SQL that turns a column in which higher is better into a loss."""
    if sample.holds_truth_words(name):
        return f"CAST(NOT {quoted(name)} AS INT)"
    return f"1 - {quoted(name)}" if sample.is_within(name, 0, 1) else f"-{quoted(name)}"


def _share_a_measure(names: Sequence[str]) -> bool:
    """Tell whether names differ in one word only, which then names the model, as in mae_ets and mae_arima."""
    spelled = [words(name) for name in names]
    if len(names) < 2 or len(set(map(len, spelled))) > 1:
        return False
    differing = [set(own) for own in zip(*spelled, strict=True) if len(set(own)) > 1]
    if len(differing) != 1:
        return False
    return not any(
        word in _MEASURE_WORDS or is_named_like_a_loss(word) or is_named_like_a_merit(word)
        for word in differing[0]
    )


def loss_guesses(sample: Sample, scores: Sequence[str], *, is_long: bool) -> Iterator[Guess]:
    """Guess the `value` of a long table, or the `forecasts` of a wide one, among the `scores`."""
    key = "value" if is_long else "forecasts"
    merits = [name for name in scores if is_named_like_a_merit(name)]
    signed = [name for name in scores if name not in merits and not sample.is_within(name, 0, np.inf)]
    losses = {name: f"minus_{name}" if name in merits else name for name in scores}
    doubts = []
    if merits:
        derived = {losses[name]: _as_loss(sample, name) for name in merits}
        yield Guess("derive", derived, "these turn a score for which higher is better into a loss")
        doubts.append(
            f"By its name, higher is better in {listed(merits)}, so as a loss it would make the worse model "
            f"win: take {listed(derived)} in its place."
        )
    if signed:
        doubts.append(f"{listed(signed)} can be below 0. An error with a sign is no loss: `derive` its size.")
    if is_long and len(scores) > 1:
        doubts.append(f"The candidates are {listed(losses.values(), 12)}.")
    if not is_long and not _share_a_measure(scores):
        doubts.append(
            f"The candidates are {listed(losses.values(), 12)}. They must be one measure of several models. "
            "If each model has a table of its own, stack them with a column `model`."
        )
    value = losses[scores[0]] if is_long else list(losses.values())
    if doubts:
        yield needed(key, value, " ".join(["Which losses are to be compared?", *doubts]))
    else:
        yield Guess(key, value, "named like a loss, and never below 0")
    yield Guess("score", "loss", "the table has ready-made losses, and no outcome that forecasts follow")
