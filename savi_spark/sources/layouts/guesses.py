"""`savi init` writes a job file from guesses, one for each line."""

from __future__ import annotations

from typing import Any, NamedTuple

# In a job file, `open.KEY = "question"` stops the job until KEY is stated.
OPEN = "open"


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
