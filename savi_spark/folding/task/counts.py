"""Each task of a fold counts what it saw in the data, and the tasks' counts are added up."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from savi_spark.folding.checks.fit import FitSums, total_fit
from savi_spark.folding.checks.overlap import Overlaps
from savi_spark.folding.problems import Problems
from savi_spark.folding.rows.time_ends import TimeEnds
from savi_spark.support.errors import DamagedStateError, InputError

_Summary = TypeVar("_Summary")


@dataclass
class Counts:
    """The counts describe a run's data. `used` has an entry for each pair, `absent` for each input model."""

    rows_read: int = 0
    rows: int = 0
    rounds: int = 0
    groups: int = 0
    empty: int = 0
    bytes_made: int = 0  # The size of all the fold's tables.
    periods: int = 0  # Values of the first time column, counted in each group.
    # The rounds with an outcome; those where it is 0, is 1, or has changed; and how often it could have
    # changed, if one outcome may last for as many rounds as the lag.
    outcomes: int = 0
    outcome_zeros: int = 0
    outcome_ones: int = 0
    outcome_changes: int = 0
    outcome_steps: int = 0
    used: list[int] = field(default_factory=list)
    absent: list[int] = field(default_factory=list)
    # With `percent`, for each input model: the groups where it has a forecast above 0, and above 1%.
    above_zero: list[int] = field(default_factory=list)
    above_one: list[int] = field(default_factory=list)
    lags: list[int] = field(default_factory=list)  # The groups' distinct lags, in order.
    # With a path every so many rounds: times, in ticks, from which a stored path's last row is outdated.
    moved_ends: list[int] = field(default_factory=list)
    odd_keys: list[str] = field(default_factory=list)  # Key texts that may be misspelt, from Groups.odd_keys.
    time_ends: TimeEnds = field(default_factory=lambda: TimeEnds([], []))
    # The groups whose lead is 0, and those whose lead lies between 0 and one round.
    leads_of_zero: int = 0
    leads_within_a_round: int = 0
    # The comparisons that the guard has weakened, and those whose guard has not seen all of their rounds.
    weakened: int = 0
    partly_guarded: int = 0
    # For each model: the rounds over which it was compared, and the comparisons in which it had some loss.
    judged: list[int] = field(default_factory=list)
    imperfect: list[int] = field(default_factory=list)
    # The groups in which the champion has stopped forecasting, and the keys of a few.
    champion_stops: int = 0
    stopped_places: list[str] = field(default_factory=list)
    overlaps: Overlaps = field(default_factory=Overlaps)
    fit: FitSums = field(default_factory=dict)

    def summary(self, kind: type[_Summary]) -> _Summary:
        return cast(_Summary, self.time_ends)

    def replacing(self, summary: TimeEnds) -> Counts:
        return replace(self, time_ends=summary)

    @classmethod
    def total(cls, parts: Iterable[dict[str, Any]]) -> Counts:
        parts = list(parts)
        sets = {
            name: sorted({value for part in parts for value in part[name]})
            for name in ("lags", "moved_ends", "odd_keys", "stopped_places")
        }
        summed = [name for name in asdict(cls()) if name not in (*sets, "time_ends", "overlaps", "fit")]
        totals: dict[str, Any] = {
            name: np.sum([part[name] for part in parts], axis=0).tolist() for name in summed
        }
        totals["time_ends"] = TimeEnds.merged(TimeEnds(*part["time_ends"]) for part in parts)
        totals["overlaps"] = Overlaps.merged(Overlaps(*part["overlaps"]) for part in parts)
        totals["fit"] = total_fit(part["fit"] for part in parts)
        return cls(**{**totals, **sets})


def total_counts(accounts: Iterable[str]) -> Counts:
    """Add up the counts in the tasks' accounts, or raise the first error or problem that they report."""
    parts = [json.loads(account) for account in accounts]
    for part in parts:
        if "error" in part:
            raise (InputError if part["is_input"] else DamagedStateError)(part["error"])
    Problems.merged(part["problems"] for part in parts).raise_first()
    return Counts.total(part["counts"] for part in parts) if parts else Counts()
