"""The variables of a comparison are brought to one convention, and given the domain that holds them all.

`Alignment` takes the steps that the package's docstring lists, and each depends on those before it. It
changes only descriptions. Weights, masks and keys are found later, so it also offers to treat their times in
the same way as it treated the forecasts' or the outcome's.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from savi_spark.sources.grids.descriptions.description import FILES, Description
from savi_spark.sources.grids.inputs import Variable
from savi_spark.sources.grids.matching.cells import Cells, cells_of, in_hectopascals, pascals_of
from savi_spark.sources.grids.matching.placing import Domain
from savi_spark.sources.grids.matching.schedule import (
    Schedule,
    have_one_lead_a_time,
    refuse_other_times,
    schedule_of,
    split_by_lead,
)
from savi_spark.sources.grids.matching.stamps import (
    END,
    OutcomeMatch,
    are_stamped_alike,
    match_outcome,
    stamped,
)
from savi_spark.sources.grids.matching.start_or_valid import TimeConvention, with_time_doubts
from savi_spark.sources.grids.matching.totals import (
    Models,
    is_running_total,
    lead_signs,
    leads_with_totals,
    length_of_totals,
)
from savi_spark.sources.grids.matching.totals_notices import (
    mixed_totals_warning,
    period_warnings,
    rising_warnings,
    totals_notices,
)
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError, listed
from savi_spark.support.notices import Notice

# This is the outcome's key among the variables, which no forecast's column can be.
OUTCOME = ""


def is_ensemble_score(spec: Spec) -> bool:
    return spec.threshold is not None or spec.score_name in ("crps", "faircrps")


def _with_members(variable: Variable, outcome: Variable | None, spec: Spec) -> Variable:
    """Decide which of a forecast's dimensions holds an ensemble's members.

    A dimension that is a key of --by does not, unless --member says so. If the score needs members and none
    are marked, the one dimension that the outcome lacks holds them.
    """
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
    """Raise if the outcome has no time, or nothing gives the forecasts' times.

    A single forecast may lack one, and then holds at all times.
    """
    has_times = any(forecast.first.timing or (outcome and forecast.first.cycles) for forecast in forecasts)
    timed = [forecast for forecast in forecasts if forecast.first.timing]
    for variable in (*filter(None, [outcome]), *(timed if has_times else forecasts[:1])):
        for stored in variable.files:
            if stored.timing is None:
                raise InputError(
                    f"Name the time dimension of {stored.name} with --time. "
                    f"It has: {listed(stored.array.dims)}."
                )


def _stamped(variable: Variable, at: float | None) -> Variable:
    return variable.each(partial(stamped, at=at))


def _as_one_station(stored: Description) -> Description:
    """Give an outcome at a single place a dimension of length 1, so that it is a target like any station."""
    is_single = stored.places is not None and not stored.places.dims
    return replace(stored, labels={**stored.labels, FILES: np.array([""])}) if is_single else stored


class Alignment:
    """An alignment has a comparison's variables with their times settled, and their common `domain`.

    - `forecasts` has the forecasts by their column. The `leader` gives the results their names and unit.
    - `by_valid_time` is the outcome at its valid times.
    - `by_lead` is the outcome as it is stored, if that is by the forecasts' starts and leads.
    - `hours` is the length of the totals, if any are made. Variables that have leads are then read on the
      schedule `as_stored`, and their `signs` make the domain's leads from those. The forecasts in `running`
      have no lead, and their totals are differences along their times.
    - `outcome_stamp` says where in their periods the outcomes' times were moved to, if they were.
    """

    def __init__(self, spec: Spec, forecasts: Mapping[str, Variable], outcome: Variable | None) -> None:
        self._spec = spec
        _refuse_timeless(list(forecasts.values()), outcome)
        self.forecasts = {name: _with_members(model, outcome, spec) for name, model in forecasts.items()}
        compared = [*forecasts.values(), *filter(None, [outcome])]
        self._has_mixed_pressures = len({pascals_of(variable.first) for variable in compared} - {None}) > 1
        refuse_other_times([stored for variable in compared for stored in variable.files if stored.timing])
        self._convention = TimeConvention(spec, self._timed, outcome.files if outcome else ())
        self.by_lead: Variable | None = None
        self.by_valid_time: Variable | None = None
        notices = self._settle_times(outcome and outcome.each(self._in_common_levels))

        self.hours = length_of_totals(spec, self._timed_models, self._series)
        self.running = {
            name
            for name, files in self._timed_models.items()
            if self.hours and is_running_total(files, spec, self.hours)
        }
        notices += self._period_notices()
        notices += rising_warnings(spec, self._timed_models, self._series)

        self._stamp = END if self.hours or not are_stamped_alike([*self._timed, *self._series]) else None
        self._change_those_by_lead(lambda variable: _stamped(variable, self._stamp))
        self._is_split = bool(self.hours) or not have_one_lead_a_time(list(self._timed_models.values()))
        if self._is_split:
            self._change_those_by_lead(lambda variable: variable.mapped(split_by_lead))

        self.leader = self._leader()
        self.as_stored, self.outcome_stamp, doubt = self._match_outcome(self._schedule())
        schedule, self.signs = self._totals(self.as_stored)
        self.domain = Domain(schedule, self._cells())
        self.notices = (*notices, *filter(None, [doubt]))

    @property
    def outcome(self) -> Variable | None:
        return self.by_lead or self.by_valid_time

    @property
    def _series(self) -> Sequence[Description]:
        """List the outcome's files if it is matched by its valid times, and otherwise none."""
        return self.by_valid_time.files if self.by_valid_time and not self.by_lead else ()

    @property
    def _timed_models(self) -> Models:
        """Give the files of each forecast that has times, as a climatology or a constant does not."""
        return {name: forecast.files for name, forecast in self.forecasts.items() if forecast.first.timing}

    @property
    def _timed(self) -> list[Description]:
        return [stored for files in self._timed_models.values() for stored in files]

    def _in_common_levels(self, stored: Description) -> Description:
        return in_hectopascals(stored) if self._has_mixed_pressures else stored

    def _change_those_by_lead(self, change: Callable[[Variable], Variable]) -> None:
        """Change the forecasts, and an outcome that is kept as they are."""
        self.forecasts = {name: change(forecast) for name, forecast in self.forecasts.items()}
        self.by_lead = self.by_lead and change(self.by_lead)

    def _settle_times(self, outcome: Variable | None) -> list[Notice]:
        """Make every file's time either the start or the valid time, and give the doubts about that."""
        convention = self._convention
        self.forecasts = {name: model.each(self._in_common_levels) for name, model in self.forecasts.items()}
        if outcome and self._spec.interpolate:
            outcome = outcome.each(_as_one_station)
        if outcome and convention.is_kept_like_forecasts(self._timed):
            self.by_lead = outcome
        self._change_those_by_lead(lambda variable: variable.each(convention.of_forecast))
        self.by_valid_time = outcome and outcome.mapped(
            partial(convention.at_valid_times, forecasts=self._timed)
        )
        settled = filter(None, (*self.forecasts.values(), self.by_lead, self.by_valid_time))
        operands = [files for variable in settled for files in variable.operands.values()]
        return with_time_doubts(convention.notices, itertools.chain(*operands))

    def _period_notices(self) -> Iterator[Notice]:
        """Say how totals are made or, if none are, warn of values that cover different periods."""
        if self.hours:
            models = {name: forecast.files for name, forecast in self.forecasts.items()}
            return totals_notices(self._spec, models, self._series, self.hours, self.running)
        if self._series:
            return period_warnings(self._timed_models, self._series)
        by_lead = [self.by_lead.files] if self.by_lead else []
        return mixed_totals_warning([*self._timed_models.values(), *by_lead])

    def _leader(self) -> Description:
        """Choose the forecast whose names the results use. One whose lead the options name is preferred."""
        spec, timed = self._spec, [files[0] for files in self._timed_models.values()] or self._series[:1]
        return max(
            timed,
            key=lambda stored: (stored.has_lead, stored.axes.lead == spec.lag, stored.axes.lead in spec.by),
        )

    def _schedule(self) -> Schedule:
        """Collect the forecasts' times and leads. Climatologies alone are taken at the outcome's times."""
        pairs = math.comb(len(self.forecasts) + len(self._spec.reference), 2)
        return schedule_of(self._timed or self._series, self.leader, by_start=bool(self.hours), pairs=pairs)

    def _match_outcome(self, schedule: Schedule) -> OutcomeMatch:
        """Move the outcome's times to the place in their periods at which they meet the forecasts."""
        self.by_valid_time = self.by_valid_time and _stamped(self.by_valid_time, self._stamp)
        if self.by_valid_time is None or self.hours or self.by_lead or not self._timed:
            return OutcomeMatch(schedule, self._stamp)
        match = match_outcome(schedule, self.by_valid_time.files, self._timed)
        self.by_valid_time = _stamped(self.by_valid_time, match.at)
        return match._replace(at=self._stamp) if match.at is None else match

    def _totals(self, schedule: Schedule) -> tuple[Schedule, dict[str, Floats]]:
        """Keep the leads at which a total ends, and say how each variable's leads add up to those."""
        with_leads = {name: files for name, files in self._timed_models.items() if files[0].has_lead}
        if not self.hours or not with_leads or schedule.leads is None:
            return schedule, {}
        signs_of = partial(lead_signs, spec=self._spec, schedule=schedule, hours=self.hours)
        signs = {name: signs_of(files) for name, files in with_leads.items()}
        kept = leads_with_totals(schedule, list(signs.values()), self._series)
        if self.by_lead:
            signs[OUTCOME] = signs_of(self.by_lead.files)
        kept_signs = {name: matrix[kept] for name, matrix in signs.items()}
        return replace(schedule, leads=schedule.leads[:, kept]), kept_signs

    def _cells(self) -> Cells:
        """Collect the forecasts' cells. Under --interpolate the places are the outcome's."""
        sides = (pair.partition("=") for pair in self._spec.on)
        pairs = [(ours, theirs or ours) for ours, _, theirs in sides]
        renamed = {theirs: ours for ours, theirs in pairs} | dict(pairs)
        # Climatologies alone are taken at the outcome's cells, as they are at its times.
        outcomes = [self.outcome] if self.outcome and not self._timed else []
        cells = cells_of([variable.files for variable in (*self.forecasts.values(), *outcomes)], renamed)
        if not self._spec.interpolate:
            return cells
        if self.outcome is None:
            raise InputError("--interpolate takes the forecasts at the outcomes' places. Name an outcome.")
        return cells.at_places_of(cells_of([self.outcome.files], renamed))

    def as_forecast(self, files: Sequence[Description]) -> Sequence[Description]:
        """Treat the times of a weight, a mask or a key as those of the forecasts were treated."""
        settled = [
            stamped(self._convention.settled(self._in_common_levels(stored)), self._stamp) for stored in files
        ]
        return split_by_lead(settled) if self._is_split else settled

    def as_outcome(self, files: Sequence[Description]) -> Sequence[Description]:
        """Treat the times of a weight, a mask or a key as those of the outcome were treated."""
        by_valid_time = self._convention.at_valid_times(list(map(self._in_common_levels, files)), ())
        return [stamped(stored, self.outcome_stamp) for stored in by_valid_time]
