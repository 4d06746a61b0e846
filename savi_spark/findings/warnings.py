"""Warnings: notes that say that the answer may be wrong, most often because the lag is too small."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from savi_spark.folding.counts import Counts
from savi_spark.spec.options import Spec
from savi_spark.support.errors import counted

WARNING = "Warning:"

# A name is that of a lead if it has one of these words, and otherwise only the words after them.
_LEAD_WORDS = {"lead", "leadtime", "horizon", "step", "steps", "ahead", "lag", "timedelta", "h", "fh", "fhr"}
_BESIDE_LEAD = {"forecast", "fcst", "fc", "prediction", "pred", "time", "in", "n", "num", "idx", "index"} | {
    unit + ending for unit in ("minute", "hour", "hr", "day", "week", "month", "year") for ending in ("", "s")
}
_LEAD_NAMES = {"forecast period", "forecast hour"}
_ISSUE_TIME = re.compile(
    r"(forecast |fcst |prediction )?(cutoff|cut off|issued?|init|origin|as ?of|reftime|made|created)"
    r"( (date|time|datetime|timestamp|ts|day|at|on|beg))?"
    r"|(forecast|fcst|prediction|run|reference|initial|initiali[sz]ation|forecast reference) (date|time)"
)
# These alone are as likely to mean something else: a place, a ticket, a row's upload.
_AMBIGUOUS = re.compile(r"origin|issue|made|created( \w+)?|run time")

# The outcome "hardly ever" changes below this share of the changes that unrelated outcomes would show,
# and only where those would be this many.
_FEW_CHANGES, _ENOUGH_EXPECTED = 0.05, 20


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_named_like_a_lead(name: str) -> bool:
    words = _words(name)
    is_made_of_them = bool(_LEAD_WORDS & set(words)) and set(words) <= _LEAD_WORDS | _BESIDE_LEAD
    return is_made_of_them or " ".join(words) in _LEAD_NAMES


def is_named_like_an_issue_time(name: str) -> bool:
    text = " ".join(_words(name))
    return bool(_ISSUE_TIME.fullmatch(text)) and not _AMBIGUOUS.fullmatch(text)


def is_warning(note: str) -> bool:
    return note.startswith(WARNING)


def is_lag_unexamined(spec: Spec) -> bool:
    """Neither stated, nor set by a layout or a grid, nor checked against issue times."""
    is_checked = spec.issued is not None and spec.issued != spec.time[0]
    return spec.lag is None and spec.lag_offset is None and not is_checked


def _hardly_changes(spec: Spec, counts: Counts) -> bool:
    # A pooled round's mean can stay the same while its rows change, as when each has one winner.
    if (
        spec.outcome is None
        or not counts.outcomes
        or (counts.rows > counts.rounds and not is_lag_unexamined(spec))
    ):
        return False
    if not counts.outcome_changes:
        return counts.outcome_steps >= _ENOUGH_EXPECTED
    # A rare event seldom changes either, so the measure is the chance that two outcomes differ.
    differ = 1 - (counts.outcome_zeros / counts.outcomes) ** 2 - (counts.outcome_ones / counts.outcomes) ** 2
    return counts.outcome_changes < _FEW_CHANGES * differ * counts.outcome_steps


def lag_warnings(spec: Spec, counts: Counts, unused: Sequence[str]) -> Iterator[str]:
    """`unused` names the source's columns that no option does."""
    if is_lag_unexamined(spec):
        settle = "If each outcome really is known before the next forecast is made, pass --lag 1."
        for name in filter(is_named_like_a_lead, spec.by):
            yield (
                f"{WARNING} {name!r} looks like a lead, but no lag is stated, so 1 is used. Too small a lag "
                f"gives false discoveries. Pass --lag {name}, with --lag-step if it is not in rounds. "
                f"{settle}"
            )
        for name in filter(is_named_like_a_lead, unused if counts.rows > counts.rounds else ()):
            yield (
                f"{WARNING} the unused column {name!r} looks like a lead, and rows are pooled at lag 1. Add "
                f"it to --by and pass --lag {name}, or give --lag the longest lead in rounds. {settle}"
            )
        for name in filter(is_named_like_an_issue_time, unused):
            layout = ", or --layout nixtla for a cross-validation table" if name == "cutoff" else ""
            yield (
                f"{WARNING} the unused column {name!r} looks like the time of issue, but no lag is stated, "
                f"so 1 is used. Too small a lag gives false discoveries. Pass --issued {name} to find the "
                f"right one{layout}. {settle}"
            )
    if spec.issued == spec.time[0]:
        yield (
            f"{WARNING} --issued names the time column {spec.issued!r} itself, so it checks nothing. Give "
            "--time the time at which each outcome became known, or leave out --issued and state --lag."
        )
    if _hardly_changes(spec, counts):
        yield (
            f"{WARNING} the outcome {spec.outcome!r} hardly ever changes within a group: "
            f"{counted(counts.outcome_changes, 'time')} in {counted(counts.outcomes, 'round')}. Many "
            "forecasts of one event are one piece of evidence. Give --time the time of the event, and take "
            "the events out of --by; or give --lag the number of rounds that share an outcome."
        )
