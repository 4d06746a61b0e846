"""The variables of a comparison are brought to one convention, and given the domain that holds them all."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from savi_spark.sources.grids.descriptions.calendars import length_text
from savi_spark.sources.grids.descriptions.description import FILES, Description
from savi_spark.sources.grids.layers.variables import Variable
from savi_spark.sources.grids.matching import accumulation
from savi_spark.sources.grids.matching.cells import Cells, cells_of, in_hectopascals, pascals_of
from savi_spark.sources.grids.matching.conventions import TimeConvention
from savi_spark.sources.grids.matching.domain import Domain
from savi_spark.sources.grids.matching.running_totals import is_running_total, rising_warnings, totals_note
from savi_spark.sources.grids.matching.schedule import Schedule
from savi_spark.sources.grids.matching.stamps import END, are_stamped_alike, match_outcome, stamped
from savi_spark.sources.grids.matching.times import (
    by_single_leads,
    have_one_lead_a_time,
    refuse_other_times,
    schedule_of,
)
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError, listed

# This is the outcome's key among the variables, which no forecast's column can be.
OUTCOME = ""


def is_ensemble_score(spec: Spec) -> bool:
    return spec.threshold is not None or spec.score_name in ("crps", "faircrps")


def _with_members(variable: Variable, outcome: Variable | None, spec: Spec) -> Variable:
    """If members are needed and none are marked, the one dimension that the outcome lacks holds them."""
    stored = variable.first
    if stored.axes.member in spec.by and spec.member is None:
        return variable.each(lambda in_file: replace(in_file, axes=in_file.axes._replace(member=None)))
    if stored.member_dim or outcome is None or not is_ensemble_score(spec):
        return variable
    theirs = {*outcome.first.other_dims, *(pair.partition("=")[0] for pair in spec.on), *spec.by}
    upright = [dim for dim in stored.other_dims if dim not in stored.horizontal_dims]
    spare = [dim for dim in upright if dim not in theirs and stored.role_of(dim) is None]
    has_more = len(stored.other_dims) > len(outcome.first.other_dims) or spec.interpolate
    if len(spare) != 1 or not has_more:
        return variable
    return variable.each(lambda in_file: replace(in_file, axes=in_file.axes._replace(member=spare[0])))


def _refuse_timeless(forecasts: Sequence[Variable], outcome: Variable | None) -> None:
    """A forecast without a time holds at all times, but something must give the times."""
    has_times = any(forecast.first.timing or (outcome and forecast.first.cycles) for forecast in forecasts)
    timed = [forecast for forecast in forecasts if forecast.first.timing]
    for variable in (*filter(None, [outcome]), *(timed if has_times else forecasts[:1])):
        for stored in variable.stored:
            if stored.timing is None:
                raise InputError(
                    f"Name the time dimension of {stored.name} with --time. "
                    f"It has: {listed(stored.array.dims)}."
                )


def _each(
    change: Callable[[Description], Description],
) -> Callable[[Sequence[Description]], list[Description]]:
    return lambda every: list(map(change, every))


def _split_by_lead(every: Sequence[Description]) -> list[Description]:
    return [share for stored in every for share in by_single_leads(stored)]


def _as_one_station(stored: Description) -> Description:
    is_single = stored.places is not None and not stored.places.dims
    return replace(stored, labels={**stored.labels, FILES: np.array([""])}) if is_single else stored


class Alignment:
    """An alignment has the `forecasts` by column, and the outcome in one or two forms.

    `by_valid_time` is the outcome at its valid times. `by_lead` is the outcome as it is stored, where that is
    by the forecasts' own starts and leads. With totals over `hours`, variables that have leads are read on
    the schedule `as_stored`, and their `signs` make the leads of the domain from those. The totals of
    the forecasts in `running`, which have no lead, are differences along their times.
    """

    def __init__(self, spec: Spec, forecasts: Mapping[str, Variable], outcome: Variable | None) -> None:
        self._spec, self.notes = spec, list[str]()
        _refuse_timeless(list(forecasts.values()), outcome)
        self.forecasts = {name: _with_members(forecast, outcome, spec) for name, forecast in forecasts.items()}
        compared = [*forecasts.values(), *filter(None, [outcome])]
        self._has_mixed_pressures = len({pascals_of(variable.first) for variable in compared} - {None}) > 1
        refuse_other_times([stored for variable in compared for stored in variable.stored if stored.timing])
        self._convention = TimeConvention(spec, self._timed, outcome.stored if outcome else (), self.notes)
        self.by_lead: Variable | None = None
        self.by_valid_time: Variable | None = None
        self._settle_times(outcome and outcome.each(self._in_common_levels))

        series = self.by_valid_time.stored if self.by_valid_time and not self.by_lead else ()
        self.hours = accumulation.length_of_totals(spec, self._timed_models, series)
        self.running = {
            name
            for name, every in self._timed_models.items()
            if self.hours and is_running_total(every, spec, self.hours)
        }
        self.notes += self._period_notes(series)
        self.notes += rising_warnings(spec, self._timed_models, series)
        self.outcome_stamp = self._stamp = (
            END if self.hours or not are_stamped_alike([*self._timed, *series]) else None
        )
        self._change_those_with_leads(_each(partial(stamped, at=self._stamp)))
        self._is_split = bool(self.hours) or not have_one_lead_a_time(list(self._timed_models.values()))
        if self._is_split:
            self._change_those_with_leads(_split_by_lead)
        self.leader = self._leader()
        self.as_stored = self._schedule()
        self.signs: dict[str, Floats] = {}
        self.domain = Domain(self._with_totals(self.as_stored), self._cells())

    @property
    def outcome(self) -> Variable | None:
        return self.by_lead or self.by_valid_time

    @property
    def _timed_models(self) -> dict[str, Sequence[Description]]:
        return {name: forecast.stored for name, forecast in self.forecasts.items() if forecast.first.timing}

    @property
    def _timed(self) -> list[Description]:
        return [stored for every in self._timed_models.values() for stored in every]

    def _in_common_levels(self, stored: Description) -> Description:
        return in_hectopascals(stored) if self._has_mixed_pressures else stored

    def _change_those_with_leads(
        self, change: Callable[[Sequence[Description]], Sequence[Description]]
    ) -> None:
        self.forecasts = {name: forecast.mapped(change) for name, forecast in self.forecasts.items()}
        self.by_lead = self.by_lead and self.by_lead.mapped(change)

    def _settle_times(self, outcome: Variable | None) -> None:
        convention = self._convention
        self.forecasts = {name: forecast.each(self._in_common_levels) for name, forecast in self.forecasts.items()}
        if outcome and self._spec.interpolate:
            outcome = outcome.each(_as_one_station)
        if outcome and convention.is_kept_like_forecasts(self._timed):
            self.by_lead = outcome
        self._change_those_with_leads(_each(convention.of_forecast))
        self.by_valid_time = outcome and outcome.mapped(
            partial(convention.at_valid_times, forecasts=self._timed)
        )

    def _period_notes(self, series: Sequence[Description]) -> list[str]:
        models = self._timed_models
        if self.hours:
            length = length_text(self.hours)
            of_each = (
                totals_note(forecast.stored, self._spec, self.hours, is_running=name in self.running)
                for name, forecast in self.forecasts.items()
            )
            return [
                f"Forecasts and outcomes are totals over the {length} that end at the valid time.",
                *filter(None, of_each),
                *accumulation.total_warnings(self._spec, models),
                *accumulation.sparse_outcome_warning(series, self.hours),
            ]
        if series:
            return list(accumulation.period_warnings(models, series))
        by_lead = [self.by_lead.stored] if self.by_lead else []
        return list(accumulation.mixed_totals_warning([*models.values(), *by_lead]))

    def _leader(self) -> Description:
        """Choose the forecast whose names and unit the results use: that which the options name."""
        spec, timed = self._spec, [every[0] for every in self._timed_models.values()]
        if not timed:
            assert self.by_valid_time is not None
            return self.by_valid_time.first
        return max(timed, key=lambda stored: (stored.has_lead, stored.axes.lead == spec.lag, stored.axes.lead in spec.by))

    def _schedule(self) -> Schedule:
        outcome, pairs = self.by_valid_time, math.comb(len(self.forecasts) + len(self._spec.reference), 2)
        timed = self._timed or (outcome.stored if outcome else ())
        schedule = schedule_of(timed, self.leader, by_start=bool(self.hours), pairs=pairs)
        if outcome is None:
            return schedule
        self.by_valid_time = outcome = outcome.mapped(_each(partial(stamped, at=self._stamp)))
        if self.hours or self.by_lead or not self._timed:
            return schedule
        match = match_outcome(schedule, outcome.stored, self._timed)
        self.notes += filter(None, [match.warning])
        if match.at is not None:
            self.outcome_stamp = match.at
            self.by_valid_time = outcome.mapped(_each(partial(stamped, at=match.at)))
        return match.schedule

    def _with_totals(self, schedule: Schedule) -> Schedule:
        """Work out how each variable's leads add up to totals, and keep the leads that have one."""
        with_leads = {name: every for name, every in self._timed_models.items() if every[0].has_lead}
        if not self.hours or not with_leads:
            return schedule
        signs_of = partial(accumulation.signs_of, spec=self._spec, schedule=schedule, hours=self.hours)
        signs = {name: signs_of(every) for name, every in with_leads.items()}
        series = self.by_valid_time.stored if self.by_valid_time and not self.by_lead else ()
        kept = accumulation.leads_with_totals(schedule, list(signs.values()), series)
        if self.by_lead:
            signs[OUTCOME] = signs_of(self.by_lead.stored)
        self.signs = {name: matrix[kept] for name, matrix in signs.items()}
        return accumulation.with_leads(schedule, kept)

    def _cells(self) -> Cells:
        pairs = [(ours, theirs or ours) for ours, _, theirs in (pair.partition("=") for pair in self._spec.on)]
        renamed = {theirs: ours for ours, theirs in pairs} | dict(pairs)
        # Climatologies alone are taken at the outcome's cells, as they are at its times.
        outcomes = [self.outcome] if self.outcome and not self._timed else []
        cells = cells_of([variable.stored for variable in (*self.forecasts.values(), *outcomes)], renamed)
        if not self._spec.interpolate:
            return cells
        if self.outcome is None:
            raise InputError("--interpolate takes the forecasts at the outcomes' places. Name an outcome.")
        return cells.at_places_of(cells_of([self.outcome.stored], renamed))

    def as_forecast(self, every: Sequence[Description]) -> Sequence[Description]:
        """Bring a variable that is kept with the forecasts to their convention."""
        settled = [
            stamped(self._convention.settled(self._in_common_levels(stored)), self._stamp) for stored in every
        ]
        return _split_by_lead(settled) if self._is_split else settled

    def as_outcome(self, every: Sequence[Description]) -> Sequence[Description]:
        """Bring a variable that is kept with the outcomes, at their times, to their convention."""
        by_valid_time = self._convention.at_valid_times(list(map(self._in_common_levels, every)), ())
        return [stamped(stored, self.outcome_stamp) for stored in by_valid_time]
