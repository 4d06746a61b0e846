"""A layer has one variable's forecasts and outcome as columns on one domain.

The `Alignment` has settled the times and the domain. Here each variable is placed on that domain, with the
decoding that brings it to the outcome's unit, and is wrapped in whatever must be computed from it. Files that
overlap, or that match nothing, are refused.

The reference forecast `persistence` is made here too, since it is just the outcome read at earlier times.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from savi_spark.sources.formats.typed_table import PROBABILITY_SCORES
from savi_spark.sources.grids.computed_columns import Added, Masked, OverLeads, Scaled, Tied
from savi_spark.sources.grids.descriptions.calendars import HOURS, Times, distinct, later_by
from savi_spark.sources.grids.descriptions.decoding import (
    decodings_of,
    is_direction,
    plain_units,
    tie_tolerance,
    with_units,
)
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.places import NAME_THE_POSITION, shown
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, GridColumn
from savi_spark.sources.grids.inputs import Variable
from savi_spark.sources.grids.matching.alignment import OUTCOME, Alignment
from savi_spark.sources.grids.matching.cells import Cells, dimension_of
from savi_spark.sources.grids.matching.interpolation import Regridder, Regridding
from savi_spark.sources.grids.matching.placing import (
    Domain,
    Reading,
    place,
    refuse_disjoint_models,
    refuse_repeats,
)
from savi_spark.sources.grids.matching.stamps import rounding_remedy, stamps_of
from savi_spark.sources.grids.matching.start_or_valid import shares_time
from savi_spark.sources.grids.matching.totals import lookbacks
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Bools, Ints
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice

_ONE_OF_EACH = "If each file is a model, name them with --forecasts-from. Otherwise keep one of each."


class Aligned(NamedTuple):
    """An aligned variable is a `column` of the domain, made from `terms`.

    Each term has a reading of each operand. Only a total over several times has more than one.
    """

    variable: Variable
    column: GridColumn
    terms: Sequence[Mapping[str, Reading]]
    regridding: Regridding | None = None

    @property
    def reading(self) -> Reading:
        """Give the first term's first operand, which stands for the variable in checks and notes."""
        return next(iter(self.terms[0].values()))

    @property
    def first(self) -> Description:
        return self.variable.first

    @property
    def members(self) -> int:
        return self.reading.field.members

    @property
    def values_read(self) -> int:
        """Count the values that are read for each time."""
        return math.prod(self.reading.domain.shape[1:]) * max(self.members, 1) * len(self.terms[0])


def _earlier(reading: Reading, hours: float) -> Reading:
    return reading.at(later_by(reading.field.wanted, np.array(-hours), HOURS))


class Layer:
    """A layer has the `forecasts` by their column, and the `outcome`.

    `unit_source` is the outcome's file to whose unit the forecasts are converted, if they are.
    """

    def __init__(
        self, spec: Spec, forecasts: Mapping[str, Variable], outcome: Variable | None, regridder: Regridder
    ) -> None:
        self.spec, self.regridder = spec, regridder
        self.alignment = alignment = Alignment(spec, forecasts, outcome)
        self.domain, self.schedule = alignment.domain, alignment.domain.schedule
        # Probabilities, and what is derived, have units of their own.
        self.are_amounts = spec.threshold is not None or spec.score_name not in PROBABILITY_SCORES
        has_units = outcome is not None and self.are_amounts and not outcome.is_derived
        self.unit_source = with_units(outcome.files) if outcome and has_units else None
        self.forecasts = {
            name: self._forecast(name, forecast) for name, forecast in alignment.forecasts.items()
        }
        refuse_disjoint_models(
            [aligned.reading for aligned in self.forecasts.values() if aligned.regridding is None]
        )
        self.outcome = self._outcome(alignment.outcome) if alignment.outcome else None

    @property
    def notices(self) -> list[Notice]:
        """List what came up when the variables were aligned and their values' meaning was settled."""
        readings = [reading for aligned in self.compared for reading in aligned.terms[0].values()]
        return [*self.alignment.notices, *(notice for reading in readings for notice in reading.notices)]

    @property
    def lead(self) -> str | None:
        leader = self.alignment.leader
        return leader.axes.lead if leader.has_lead else None

    @property
    def units(self) -> str | None:
        """Give the unit in which the variable is compared, if a source declares it."""
        as_stored = [aligned.first for aligned in reversed(self.compared) if not aligned.variable.is_derived]
        declaring = self.unit_source or with_units(as_stored)
        return declaring.units if declaring else None

    @property
    def compared(self) -> list[Aligned]:
        return [*self.forecasts.values(), *filter(None, [self.outcome])]

    @property
    def is_partly_percent(self) -> bool:
        """Tell whether, under --percent, one model declares percentages and another fractions."""
        units = {plain_units(aligned.first.units) for aligned in self.forecasts.values()}
        return self.spec.percent and {"%", "1"} <= units

    def names_of(self, role: str) -> list[str]:
        """List the names that the files give the latitude or the longitude, the cells' own first."""
        known = (self.domain.cells.origin, *(aligned.first for aligned in self.compared))
        return [name for stored in known if (name := getattr(stored.axes, role))]

    def _readings(self, key: str | None, variable: Variable, cells: Cells) -> dict[str, Reading]:
        """Place each stored variable behind `variable` on these cells, at the times that it is needed for.

        `key` names the variable in the alignment. It is None for the outcome as persistence reads it.
        """
        alignment = self.alignment
        by_period = variable is alignment.by_valid_time
        # A total may need leads that the results lack.
        domain = Domain(alignment.as_stored if key in alignment.signs else self.schedule, cells)
        member_dim = variable.first.member_dim if key in alignment.forecasts else None
        members = dimension_of(variable.files, member_dim) if member_dim else None
        target = None if variable.is_derived else self.unit_source
        readings = {}
        for name, files in variable.operands.items():
            # An expression may also use a coordinate, which is not decoded and has no time of its own.
            is_field = files is variable.files or name in files[0].part.dataset.data_vars
            if not (is_field or files[0].time_dim):
                files = [replace(stored, timing=None) for stored in files]
            decodings, notices = decodings_of(files, target, self.spec.missing) if is_field else ([], [])
            reading = place(
                domain,
                files,
                by_scalars=is_field,
                by_period=by_period and files[0].timing is not None,
                members=members if files[0].member_dim else None,
                decodings=decodings,
                has_repeats=by_period and any(stored.share for stored in files),
            )
            readings[name] = replace(reading, notices=notices)
        return readings

    def _aligned(
        self,
        key: str | None,
        variable: Variable,
        readings: Mapping[str, Reading],
        regridding: Regridding | None,
    ) -> Aligned:
        """Derive, add up over times, interpolate, add up over leads, and settle ties, in that order."""
        hours, is_running, terms = self.alignment.hours, key in self.alignment.running, [readings]
        if hours and variable.first.timing and not variable.first.has_lead:
            # A running total is read at both ends of the period, and any other series at each step of it.
            hours_back = [0.0, hours] if is_running else lookbacks(variable.files, hours)
            terms = [{name: _earlier(reading, by) for name, reading in readings.items()} for by in hours_back]
        columns = [variable.column({name: reading.field for name, reading in term.items()}) for term in terms]
        if is_running:
            columns[1] = Scaled([columns[1]], -1)
        column = Added(columns) if len(columns) > 1 else columns[0]
        if regridding is not None:
            is_angle = self.spec.score_name == "angle" or (
                is_direction(variable.first) and not variable.is_derived
            )
            column = regridding(column, is_direction=is_angle)
        if key in self.alignment.signs:
            column = OverLeads([column], self.alignment.signs[key])
        aligned = Aligned(variable, column, terms, regridding)
        if (threshold := self.spec.threshold) is None:
            return aligned
        is_computed = column is not aligned.reading.field
        pieces = zip(aligned.reading.files, aligned.reading.field.pieces, strict=True)
        tolerance = max(
            tie_tolerance(stored, piece.decoding, threshold, is_computed=is_computed)
            for stored, piece in pieces
        )
        return aligned._replace(column=Tied([column], threshold, tolerance)) if tolerance else aligned

    def _forecast(self, key: str, variable: Variable) -> Aligned:
        cells, method = self.domain.cells, self.spec.interpolate
        regridding = self.regridder.of(variable.files, cells, method) if method else None
        stored = variable.first
        if method and stored.places is None and not stored.horizontal_dims and stored.other_dims:
            self._refuse_without_positions(stored)
        readings = self._readings(key, variable, regridding.cells if regridding else cells)
        aligned = self._aligned(key, variable, readings, regridding)
        refuse_repeats(aligned.reading, _ONE_OF_EACH)
        if stored.cycles and not aligned.reading.times_held.any():
            name = next(iter(reversed(stored.cycles)))
            raise InputError(
                f"The climatology {stored.name} has none of the valid times ({shown(self.schedule.rounds)}): "
                f"its {name!r} is {shown(stored.raw(name))}. Count days and months from 1, and hours from 0."
            )
        return aligned

    def _refuse_without_positions(self, stored: Description) -> None:
        """Raise if a forecast that is to be interpolated seems to have places, but no positions for them."""
        known = {*self.spec.by, *(self.alignment.outcome.first.other_dims if self.alignment.outcome else ())}
        if strays := [dim for dim in stored.other_dims if dim not in known and not stored.role_of(dim)]:
            raise InputError(
                f"--interpolate needs a latitude and a longitude for each {strays[0]!r} of {stored.name}. "
                "Give it both, with the units degrees_north and degrees_east. "
                f"{NAME_THE_POSITION}"
            )

    def _outcome(self, variable: Variable) -> Aligned:
        readings = self._readings(OUTCOME, variable, self.domain.cells)
        aligned = self._aligned(OUTCOME, variable, readings, None)
        reading = aligned.reading
        is_in_each_file = shares_time(self.alignment.leader, variable.files) and not self.schedule.from_start
        if not (reading.field.has_repeats or is_in_each_file):
            refuse_repeats(reading, "Keep one outcome for each time.")
        if not reading.times_held.any():
            assert self.alignment.by_valid_time is not None
            raise InputError(
                f"{variable.first.name} has none of the times at which the forecasts are valid: it has "
                f"{shown(stamps_of(self.alignment.by_valid_time.files))}, and they are valid at "
                f"{shown(np.unique(self.schedule.rounds))}.\nCheck --time, --time-is, the unit of the lead, "
                f"and the hour at which the outcomes' periods end. {rounding_remedy(variable.first)}"
            )
        return aligned

    def outcome_at(self, wanted: Times) -> Aligned:
        """Give the outcome at other valid times than the rounds' own."""
        variable = self.alignment.by_valid_time
        assert variable is not None
        readings = self._readings(None, variable, self.domain.cells)
        moved = {name: reading.at(wanted) for name, reading in readings.items()}
        return self._aligned(None, variable, moved, None)


class Persistence(NamedTuple):
    aligned: Aligned
    # This is true if it is simply the outcome of as many rounds before as the lag.
    is_by_rounds: bool


def _latest_known(layer: Layer) -> tuple[Times, Bools]:
    """Give the time of the latest outcome known at each start, and say where there is one."""
    schedule, outcome = layer.schedule, layer.alignment.by_valid_time
    assert outcome is not None
    times = distinct(schedule.period_start(stamps_of(outcome.files)))
    known = np.searchsorted(schedule.period_start(times, ahead=1), schedule.starts, side="right")
    # At a lead of 0 the outcome at the start is the very one that is forecast.
    latest = np.minimum(known, np.searchsorted(times, schedule.rounds)) - 1
    return times[np.maximum(latest, 0)], latest >= 0


def persistence_of(layer: Layer, lags: Ints, *, by_lead: bool, is_late: bool) -> Persistence:
    """Forecast each cell by its own latest outcome that was known at the start.

    With evenly spaced runs that is the outcome of as many rounds before as the lag. The rounds are also gone
    by if the lead has no length, or if the outcomes are known only some rounds after their time, as `is_late`
    says.
    """
    schedule = layer.schedule
    assert layer.outcome is not None
    wanted, exists = schedule.earlier_rounds(lags, by_lead=by_lead)
    is_by_rounds = True
    if schedule.has_length and not is_late:
        latest, has_latest = _latest_known(layer)
        can_be_scored = has_latest
        if layer.outcome.reading.domain.schedule is schedule:
            can_be_scored = has_latest & layer.outcome.reading.times_held
        is_scored = exists & can_be_scored
        # With fewer runs than the lag, as with a single one, a group has no earlier round to go by.
        groups = schedule.lead_values if by_lead else np.zeros(schedule.shape)
        serves_every_group = is_scored.any() and np.isin(groups[can_be_scored], groups[is_scored]).all()
        is_by_rounds = bool(serves_every_group and (latest == wanted)[is_scored].all())
        if not is_by_rounds:
            wanted, exists = latest, has_latest
    aligned = layer.outcome_at(wanted)
    column = Masked([aligned.column, layer.domain.along((TIME_AXIS, LEAD_AXIS), ~exists)])
    return Persistence(aligned._replace(column=column), is_by_rounds)
