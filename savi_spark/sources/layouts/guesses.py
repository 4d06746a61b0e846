"""`savi init` writes a job file from guesses, one for each line.

They are defined here, below `init`, because a layout suggests the keys for its own kind of source.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from savi_spark.sources.lag_counting import HORIZON

# In a job file, `open.KEY = "question"` stops the job until KEY is stated.
OPEN = "open"
# Paths must stay within _MOST_PATH_ROWS after the record has doubled, and gained at least _GROWTH rounds.
_MOST_PATH_ROWS, _GROWTH = 300_000, 365
# A path is thinned to about _POINTS, which a picture can show. With under _FEWEST_POINTS it is only offered.
_POINTS, _FEWEST_POINTS = 200, 10


class Guess(NamedTuple):
    """A guess suggests a `value` for one `key` of a job file, and gives its `reason`.

    One that `is_open` is written as a comment, with `value` as an example and `reason` as the question.
    If it `is_needed` too, the job stops until the key is stated.
    """

    key: str
    value: Any
    reason: str
    is_open: bool = False
    is_needed: bool = False
    # A guess of the method may give the rounds that a group has, if the score has a range.
    rounds: float | None = None


def left_open(key: str, example: Any, question: str) -> Guess:
    """Offer a key that the job can do without, or whose absence it refuses by itself."""
    return Guess(key, example, question, is_open=True)


def needed(key: str, example: Any, question: str) -> Guess:
    """Ask a question that stops the job until it is answered. It should name the candidates."""
    return Guess(key, example, question, is_open=True, is_needed=True)


def method_guess(*, is_lagged: bool, has_range: bool, rounds: float | None = None) -> Guess:
    if not has_range:
        return Guess("method", "long_run", "this score has no range, so the guarantee is approximate")
    if is_lagged:
        reason = 'the strongest beyond lag 1, but approximate; "adaptive" is exact'
        return Guess("method", "long_run", reason, rounds=rounds)
    return Guess("method", "adaptive", "the strongest with an exact guarantee at lag 1", rounds=rounds)


def paths_guess(*, groups: int, models: int, rounds: float | None) -> Guess:
    """Ask for thinned paths if they stay small, and else offer them. `rounds` is None if it is unknown."""
    if rounds:
        # Some job files get another rival, such as a reference or the blend.
        paths = groups * math.comb(models + 1, 2)
        rows_to_come = paths * (rounds + max(rounds, _GROWTH))
        every = max(round(rounds / _POINTS), math.ceil(rows_to_come / _MOST_PATH_ROWS), 1)
        if every == 1 or rounds / every >= _FEWEST_POINTS:
            kept = "each round" if every == 1 else f"one round in {every:,}"
            return Guess("paths", every, f"the report draws each comparison over time, from {kept}")
    return offered_paths(10)


def backtest_guesses(series: str | None, *, windows: int, horizons: int, models: int) -> list[Guess]:
    """Suggest how to judge a backtest, whichever tool has made it."""
    apart = f'add "{series}"' if series else "add their id"
    reason = 'its guarantee is exact; "long_run" is stronger, but approximate'
    return [
        Guess("by", [HORIZON], f"backtests are short, so series are pooled; {apart} to tell them apart"),
        Guess("method", "adaptive", reason, rounds=windows),
        paths_guess(groups=horizons, models=models, rounds=windows),
    ]


def offered_paths(every: int) -> Guess:
    question = (
        "Is the report to draw each comparison over time? That stores a row for each group and pair, once in "
        "so many rounds."
    )
    return left_open("paths", every, question)
