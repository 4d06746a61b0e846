"""These settings decide most on a short record, whose score has a range."""

from __future__ import annotations

from typing import NamedTuple

# A record is short if it has fewer rounds than this.
SHORT_RECORD = 100
LEAST_ROUNDS = 20


class ShortRecordSettings(NamedTuple):
    """The fields are named as the options are."""

    method: str
    min_rounds: int
    tuned_for: int


def short_record_settings(rounds: float) -> ShortRecordSettings:
    """Give the settings for a record of about this many rounds. They follow from its length alone."""
    return ShortRecordSettings("long_run", LEAST_ROUNDS, max(10 * round(rounds / 10), LEAST_ROUNDS))
