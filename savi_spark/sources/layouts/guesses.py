"""`savi init` writes a job file from guesses, one for each line."""

from __future__ import annotations

from typing import Any, NamedTuple


class Guess(NamedTuple):
    """A guess suggests a `value` for one `key` of a job file, and gives its `reason`.

    One that `is_open` is written as a comment, with `value` as an example and `reason` as the question.
    """

    key: str
    value: Any
    reason: str
    is_open: bool = False


def left_open(key: str, example: Any, question: str) -> Guess:
    return Guess(key, example, question, is_open=True)


def method_guess(*, is_lagged: bool, has_range: bool) -> Guess:
    if not has_range:
        return Guess("method", "long_run", "this score has no range, so the guarantee is approximate")
    if is_lagged:
        return Guess("method", "long_run", 'the strongest beyond lag 1, but approximate; "adaptive" is exact')
    return Guess("method", "adaptive", "the strongest with an exact guarantee at lag 1")
