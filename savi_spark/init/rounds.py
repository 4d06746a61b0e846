"""A table's time, groups and lag are guessed from its columns' names and values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from savi_spark.folding.columns import ticks
from savi_spark.init.sample import Sample
from savi_spark.sources.column_names import is_named_like_a_lead, is_named_like_an_issue_time, words
from savi_spark.sources.layouts.guesses import Guess, left_open
from savi_spark.support.errors import counted

_VALID = r"(.* )?(valid|target|event|game|match|election)( .*)?"
_TIME_NAMES = r"date|time|t|ds|day|week|month|year|period|round|timestamp|datetime"
_HOME, _AWAY = r"home( ?team)?|team ?1", r"(away|visitor|visiting)( ?team)?|team ?2"
_NO_KEY = r"(.* )?(index|qc|flag|total|count|unnamed 0)|obs (lead|valid .*)"
_KEY = r"lat|latitude|lon|longitude|level|(.* )?(id|site|station|store|location)"
_HOUR = 3_600_000_000
_HOURS_IN = {"minute": 1 / 60, "hour": 1, "hr": 1, "fhr": 1, "day": 24, "week": 168}
# A column makes groups only if they typically have this many rounds, or half of all that there are.
_ROUNDS_A_GROUP = 20
# Text with at most this many values makes groups too: it may name variables, which must not be pooled.
_FEW_KINDS = 12


class _LeadUnit(NamedTuple):
    hours: float
    reason: str


class RoundGuesses:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        names = sample.rows.columns
        times = [name for name in names if sample.is_time(name)]
        issues = [name for name in times if is_named_like_an_issue_time(name)]
        valid = [name for name in times if name not in issues]
        counts = [name for name in sample.named(_TIME_NAMES) if sample.is_number(name)]
        self.time = next(iter([*sample.named(_VALID, valid), *valid, *counts, *issues]), None)
        self.issued = next((name for name in issues if name != self.time and self.time in times), None)
        self.lead = next(
            (name for name in names if is_named_like_a_lead(name) and self._leads(name) is not None), None
        )
        self.taken = [name for name in (*times, self.time, self.lead) if name]
        self.is_lagged = False

    def _leads(self, name: str) -> pl.Series | None:
        values = self._sample.values(name)
        if values.dtype == pl.String or values.dtype.is_numeric():
            values = values.cast(pl.Float64, strict=False)
            return values.unique().sort() if len(values) and not values.null_count() else None
        return None

    def time_guesses(self) -> Iterator[Guess]:
        if self.time is None:
            yield left_open("time", "", "Needed: which column orders the forecasts in time?")
            return
        yield Guess("time", self.time, "it holds dates" if self._sample.is_time(self.time) else "by its name")
        if self.time in self._sample.doubts:
            yield left_open("date_format", "dmy", "Needed: the dates could be dmy or mdy. Which are they?")

    def group_guesses(self, used: Sequence[str], long_columns: Sequence[str]) -> Iterator[Guess]:
        """Guess `by`, `ids` and `each`. `long_columns` are a long table's columns of models and members."""
        sample = self._sample
        time = [self.time] if self.time else []
        free = [name for name in sample.rows.columns if name not in used]
        sides = [*sample.named(_HOME, free)[:1], *sample.named(_AWAY, free)[:1]]
        sides = sides if len(sides) == 2 else []
        lead = [self.lead] if self.lead else []
        by: list[str] = []
        keys = [name for name in free if name not in sides and self._could_be_key(name)]
        for name in sorted(keys, key=lambda name: sample.rows[name].dtype != pl.String):
            if self._tells_apart(name, [*time, *by, *lead]) and self._makes_lasting_groups(
                name, [*by, *lead]
            ):
                by.append(name)
        reason = "they tell apart the rows of one time" if by or lead else "no column makes lasting groups"
        yield Guess("by", [*by, *lead], reason)

        ids: list[str] = []
        known = [*time, *by, *lead, *long_columns]
        candidates = [*sides, *keys, *self.taken, *sample.named("index", free)] if long_columns else []
        for name in candidates:
            if name != self.issued and self._tells_apart(name, [*known, *ids]):
                ids.append(name)
        if ids:
            yield Guess("ids", ids, "they tell apart the cases within a round")
        if sides:
            yield left_open("each", "team=" + "+".join(sides), "Do you want an answer for each team?")

    def _tells_apart(self, name: str, known: Sequence[str]) -> bool:
        return name not in known and self._sample.distinct([*known, name]) > self._sample.distinct(known)

    def _makes_lasting_groups(self, name: str, by: Sequence[str]) -> bool:
        sample = self._sample
        time = [self.time] if self.time else []
        if sample.rows[name].dtype == pl.String and sample.distinct([name]) <= _FEW_KINDS:
            return True
        rounds = sample.distinct([*time, *by, name]) / sample.distinct([*by, name])
        return rounds >= max(min(_ROUNDS_A_GROUP, sample.distinct(time) / 2), 2)

    def _could_be_key(self, name: str) -> bool:
        sample = self._sample
        if name in sample.doubts or sample.named(_NO_KEY, [name]):
            return False
        is_label = sample.rows[name].dtype == pl.String or sample.rows[name].dtype.is_integer()
        return bool(sample.named(_KEY, [name])) or (is_label and not sample.is_binary(name))

    def _hours_a_round(self) -> float | None:
        if self.time is None:
            return None
        times = self._sample.values(self.time)
        if self._sample.is_within(self.time, 1900_01_01, 2199_12_31):
            times = times.cast(pl.String).str.to_date("%Y%m%d", strict=False).drop_nulls()
        if not times.dtype.is_temporal():
            return None
        gaps = np.diff(np.unique(ticks(times.to_arrow())))
        return float(gaps.min() / _HOUR) if len(gaps) else 24.0

    def _lead_unit(self, lead: str, leads: pl.Series) -> _LeadUnit | None:
        """Guess the unit of a column of leads. Return None if nothing tells it."""
        if named := [word for word in words(lead) if word.rstrip("s") in _HOURS_IN]:
            return _LeadUnit(_HOURS_IN[named[0].rstrip("s")], "its name gives the unit")
        if words(lead) == ["fcst", "lead"] and (leads % 100 == 0).all():
            return _LeadUnit(1 / 10_000, "MET writes leads as HHMMSS")
        if {"leadtime", "obs", "fcst"} <= set(self._sample.rows.columns):
            return _LeadUnit(1, "verif's leads are hours")
        if len(leads) > 1 and (leads % 6 == 0).all():
            return _LeadUnit(1, "all leads are multiples of 6, as hours are")
        return None

    def lag_guesses(self) -> Iterator[Guess]:
        if self.issued:
            yield Guess("issued", self.issued, "by its name; the lag is checked against it")
        if self.lead and (leads := self._leads(self.lead)) is not None:
            yield Guess("lag", self.lead, "by its name, it says how far ahead each forecast is")
            hours = self._hours_a_round()
            unit = self._lead_unit(self.lead, leads)
            step = 1.0
            if hours and unit:
                step = round(hours / unit.hours, 6)
                yield Guess("lag_step", step, f"{unit.reason}, and rounds are {hours:g} hours apart")
            else:
                yield left_open("lag_step", 1, f"How many units of {self.lead} make one round? 1 is assumed.")
            if leads[0] <= 0:
                yield left_open(
                    "lag_offset",
                    1,
                    "Leads start at 0. If lead 1 is made before lead 0's outcome is known, add 1.",
                )
            self.is_lagged = math.ceil(leads[-1] / step) > 1
        elif (lag := self._lag_by_issue()) is not None:
            yield Guess(
                "lag", lag, f"up to {counted(lag, 'round')} lie between {self.issued} and {self.time}"
            )
            self.is_lagged = lag > 1
        else:
            yield left_open(
                "lag",
                1,
                "How many rounds pass until an outcome is known? 1 is assumed; too few gives false "
                "discoveries.",
            )

    def _lag_by_issue(self) -> int | None:
        if self.issued is None or self.time is None or {self.issued, self.time} & set(self._sample.doubts):
            return None
        rows = pl.DataFrame(
            {"time": self._sample.rows[self.time], "issued": self._sample.rows[self.issued]}
        ).drop_nulls()
        time, issued = (ticks(column.to_arrow()) for column in rows)
        rounds = np.unique(time)
        return int(
            (np.searchsorted(rounds, time, "right") - np.searchsorted(rounds, issued, "right")).max(initial=1)
        )
