"""The lag follows from leads or times of issue. Where 1 may be too small, it is asked for.

Too small a lag gives false discoveries, and a table need not show its lag. A column of leads becomes the
`lag`, with a `lag_step` that turns its unit into rounds. With a time of issue, the run counts the lag itself.
With neither, any sign of a longer lag, in the spacing of the rows, the names of the columns or the errors,
makes it a question. Only if there is no such sign is it left at 1, with a comment.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from savi_spark.folding.arrow_values import TICKS_A_DAY
from savi_spark.init.correlations import Relation, relation, tamed
from savi_spark.init.sample import Sample
from savi_spark.init.times import Times, instants, is_finer_than_a_day, is_issue_time
from savi_spark.init.value_columns import Values
from savi_spark.sources.column_names import is_named_like_a_lead, words
from savi_spark.sources.lag_counting import lags_at_issue
from savi_spark.sources.layouts.guesses import Guess, left_open, needed
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import listed

_HOUR = TICKS_A_DAY // 24
# Where a time is spelled in several columns, at most the first three give the day.
_DATE_PARTS = 3
# A word in the name of a column of leads may give their unit.
_HOURS_IN = {
    "minute": 1 / 60,
    "hour": 1,
    "hr": 1,
    "fhr": 1,
    "day": 24,
    "week": 168,
    "month": 730.5,
    "year": 8766,
}
# Months differ in length by up to this share.
_SLACK = 0.12
# Errors that are correlated this much from round to round are a sign of outcomes that overlap.
_OVERLAP = 0.3
_FOLD = r"((cv|backtest|test) )?(fold|window|split)( (id|index|idx|number))?"
_QUESTION = "How many rounds pass from a forecast until its outcome is known?"
_STAKES = "Too few gives false discoveries."


class LagGuesses(NamedTuple):
    """The guesses of `lag` and the keys that go with it. `is_lagged` tells whether the lag may be above 1."""

    guesses: list[Guess]
    is_lagged: bool = True


class _LeadUnit(NamedTuple):
    hours: float
    reason: str


def _leads(sample: Sample, name: str) -> pl.Series | None:
    """Give a column's distinct values in order, if all are numbers."""
    values = sample.values(name)
    if not (sample.is_text(name) or values.dtype.is_numeric()):
        return None
    values = values.cast(pl.Float64, strict=False)
    return values.unique().sort() if len(values) and not values.null_count() else None


def find_lead(sample: Sample, free: Sequence[str]) -> str | None:
    """Find the column that is named like a lead, and holds numbers that recur."""
    for name in filter(is_named_like_a_lead, free):
        leads = _leads(sample, name)
        if leads is not None and 2 * len(leads) <= sample.height:
            return name
    return None


class Lags:
    """The lag is guessed for groups `by` these columns."""

    def __init__(self, sample: Sample, times: Times, values: Values, by: Sequence[str]) -> None:
        self._sample, self._times, self._values, self._by = sample, times, values, list(by)

    def guess(self, lead: str | None) -> LagGuesses:
        """Take the lag from the lead or the time of issue, or else ask for it if 1 may be too small."""
        issued = self._times.issued
        leads = _leads(self._sample, lead) if lead else None
        # An earlier date that is not named so may be the start of a period, and then says nothing of the lag.
        is_of_issue = issued is not None and is_issue_time(issued)
        if lead and leads is not None and not (is_of_issue and leads[0] > 0):
            return self._by_lead(lead, leads)
        if issued:
            found = self._by_issue(issued)
            if found.is_lagged or is_of_issue:
                return found
        if question := self._question():
            return LagGuesses([question])
        offer = left_open("lag", 1, f"{_QUESTION} Nothing here shows that it is more than 1. {_STAKES}")
        return LagGuesses([] if issued else [offer], is_lagged=False)

    def _moments(self, name: str) -> Floats:
        """Give a column's times in microseconds, or its plain numbers if it holds no dates."""
        found = instants(self._sample, name)
        return self._sample[name].cast(pl.Float64).to_numpy() if found is None else found

    def _by_issue(self, issued: str) -> LagGuesses:
        """Leave the lag for the run to count from `issued`, unless outcomes come later than their time."""
        time, issue = self._moments(self._times.time[0]), self._moments(issued)
        is_dated = np.isfinite(time + issue)
        time, issue = time[is_dated], issue[is_dated]
        lags = lags_at_issue(time, issued=issue, known=time)
        if np.mean(issue >= time) <= 0.01:
            return LagGuesses([], is_lagged=bool(lags.max() > 1))
        cause = f"Some forecasts are no earlier than their {self._times.time[0]}, so outcomes come later."
        least = int(lags.max() - lags.min()) + 1
        return LagGuesses([needed("lag", least, f"{_QUESTION} {cause} It is at least {least}. {_STAKES}")])

    def _question(self) -> Guess | None:
        """Ask for the lag, unless nothing suggests that it is above 1."""
        sample, time = self._sample, self._times.time
        if not time:
            return needed(
                "lag", 1, f"{_QUESTION} It is 1 if each is known before the next forecast. {_STAKES}"
            )
        if is_finer_than_a_day(sample, time):
            daily = self._rounds_a_day()
            candidates = (
                "The rows are finer than a day, and none says when it was issued. It is 1 if each is "
                f"forecast after the one before is known, {daily} if a day is forecast at its start, and up "
                f"to {2 * daily} if on the day before."
            )
            return needed("lag", 2 * daily, f"{_QUESTION} {candidates} {_STAKES}")
        if cause := self._sign_of_a_lag():
            candidates = (
                "Give 1 if each outcome is known by the next round, and else the rounds that it spans."
            )
            return needed("lag", 1, f"{_QUESTION} {cause} {candidates} {_STAKES}")
        return None

    def _sign_of_a_lag(self) -> str | None:
        """Put in words the first sign that the lag is above 1, if there is one."""
        sample, time = self._sample, self._times.time
        if is_issue_time(time[0]):
            return (
                f"{time[0]} is named like a time of issue, and nothing says how far ahead the forecasts are."
            )
        empty = [name for name in sample.names if not sample[name].count()]
        others = [name for name in sample.all_names if name not in (*time, *empty)]
        issues = [name for name in self._times.taken if name in others and is_issue_time(name)]
        if unused := [*filter(is_named_like_a_lead, others), *issues]:
            return f"By its name, {listed(unused)} bears on that, but its values do not settle it."
        for name in sample.named(_FOLD, [name for name in others if name in sample.columns]):
            length = round(sample.distinct([*time, name]) / sample.distinct([name]))
            if length > 1 and sample.distinct([name]) > 1:
                return (
                    f"Each {name} has about {length} rounds, which may all have been forecast at its start."
                )
        if events := self._values.events:
            return f"Each {events[0]} keeps one outcome over many rounds, so {time[0]} seems a time of issue."
        if repeating := self._values.possible_leads:
            return (
                f"Each outcome is forecast for several values of {listed(repeating)}, which may be a lead. "
                "If it numbers an ensemble's members, move it from `by` to `member`, with the score crps."
            )
        times = pl.DataFrame([sample[name] for name in time])
        relations = [_persistence(errors, sample.keys(self._by), times) for errors in self._values.errors]
        if relations and all(found.follows and found.correlation > _OVERLAP for found in relations):
            return "Every model's errors last from one round to the next, as they do when outcomes overlap."
        return None

    def _rounds_a_day(self) -> int:
        """Count the rounds of the fullest day."""
        sample, time = self._sample, self._times.time
        if (moments := instants(sample, time[0])) is not None:
            days = pl.Series(moments // TICKS_A_DAY)
        elif len(time) == 1:
            return 24
        else:
            days = sample.keys(time[: min(_DATE_PARTS, len(time) - 1)])
        rounds = pl.DataFrame({"day": days, "round": sample.keys(time)}).unique()
        return int(rounds.group_by("day").len().select(pl.col("len").max()).item())

    def _hours_a_round(self) -> float | None:
        """Give the least gap between two rounds of a group, if the time is one column of dates."""
        time = self._times.time
        if len(time) != 1 or (moments := instants(self._sample, time[0])) is None:
            return None
        rounds = pl.DataFrame({"group": self._sample.keys(self._by), "time": moments}).drop_nans().unique()
        gap = rounds.sort("time").select(pl.col("time").diff().over("group").min()).item()
        return 24.0 if gap is None else float(gap / _HOUR)

    def _lead_unit(self, lead: str, leads: pl.Series) -> _LeadUnit | None:
        """Find the unit of a column of leads. Return None if nothing tells it."""
        sample, times = self._sample, self._times
        if times.issued and instants(sample, times.issued) is not None:
            spans = (self._moments(times.time[0]) - self._moments(times.issued)) / _HOUR
            values = sample[lead].cast(pl.Float64).to_numpy()
            hours_at = pl.DataFrame({"lead": values, "hours": spans}).drop_nans().group_by("lead").median()
            hours = hours_at.sort("lead")["hours"]
            if len(hours) == len(leads) > 1 and hours[-1] > hours[0]:
                return _LeadUnit(
                    (hours[-1] - hours[0]) / (leads[-1] - leads[0]), "the dates give the lead's unit"
                )
        if named := [word for word in words(lead) if word.rstrip("s") in _HOURS_IN]:
            return _LeadUnit(_HOURS_IN[named[0].rstrip("s")], "its name gives the unit")
        if words(lead) == ["fcst", "lead"] and (leads % 100 == 0).all():
            return _LeadUnit(1 / 10_000, "MET writes leads as HHMMSS")
        if {"leadtime", "obs", "fcst"} <= set(sample.names):
            return _LeadUnit(1, "verif's leads are hours")
        return None

    def _by_lead(self, lead: str, leads: pl.Series) -> LagGuesses:
        """Take the lead as the lag, with an offset if the shortest lead would come to under one round."""
        by_name = "its values recur, and by its name it says how far ahead each forecast is"
        step_guess = self._lag_step(lead, leads)
        guesses = [Guess("lag", lead, by_name), step_guess]
        step = 1.0 if step_guess.is_open else step_guess.value
        if offset := max(1 - math.ceil(leads[0] / step), 0):
            reason = f"lead {leads[0]:g} still needs a forecast, so its outcome is not yet known"
            guesses.append(Guess("lag_offset", offset, reason))
        return LagGuesses(guesses, is_lagged=math.ceil(leads[-1] / step) + offset > 1)

    def _lag_step(self, lead: str, leads: pl.Series) -> Guess:
        """Guess how many units of the lead make a round. Ask if there is a sign that it may not be 1."""
        hours, unit = self._hours_a_round(), self._lead_unit(lead, leads)
        if hours and unit:
            step = _whole_if_near(hours / unit.hours) if hours > 24 * 27 else round(hours / unit.hours, 6)
            return Guess("lag_step", step, f"{unit.reason}, and rounds are {hours:g} hours apart")
        question = f"How many units of {lead} make one round?"
        if unit or is_finer_than_a_day(self._sample, self._times.time) or (leads % 6 == 0).all():
            apart = (
                f"Rounds are {hours:g} hours apart, so give {hours:g} if it is in hours. " if hours else ""
            )
            return needed("lag_step", hours or 1, f"{question} {apart}Give 1 if it counts rounds.")
        return left_open("lag_step", 1, f"{question} It is taken to count rounds.")


def _whole_if_near(step: float) -> float:
    """Round a step that is whole but for the lengths of months."""
    return float(round(step)) if abs(step - round(step)) <= _SLACK * min(step, 3) else round(step, 6)


def _persistence(errors: pl.Series, groups: pl.Series, times: pl.DataFrame) -> Relation:
    """Relate each round's mean error to that of the round before it in its group."""
    order = [f"time{index}" for index in range(times.width)]
    rows = pl.DataFrame(dict(zip(order, times, strict=True)) | {"error": errors, "group": groups})
    rounds = rows.drop_nulls().group_by("group", *order).agg(pl.col("error").mean()).sort("group", *order)
    centred = rounds.with_columns(pl.col("error") - pl.col("error").mean().over("group"))
    before = centred.select(pl.col("error").shift().over("group")).to_series()
    return relation(tamed(centred["error"].to_numpy()), tamed(before.to_numpy()))
