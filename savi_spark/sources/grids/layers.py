"""One variable's forecasts and outcomes, matched by value."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.folding.columns import spelled
from savi_spark.sources.grids.calendars import (
    Times,
    calendar_of,
    has_dates,
    is_cftime,
    period_of,
    period_start,
    plain,
    unit_of,
)
from savi_spark.sources.grids.domain import Dimension, Domain, dimension_of, first_overlap, leads_of
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, Field, GridColumn, Known, Piece, as_floats
from savi_spark.sources.grids.matching import NO_REGRIDDING, exact_positions, positions, shown
from savi_spark.sources.grids.schedule import Schedule
from savi_spark.sources.grids.variables import GridSource, StoredVariable
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Bools
from savi_spark.support.errors import WARNING, InputError, listed

COS_LAT = "cos_lat"
# Leads of this name are WeatherBench 2's, whose `time` is the start.
_AFTER_THE_START = "prediction_timedelta"


class AlignedVariable(NamedTuple):
    field: Field
    stored: list[StoredVariable]


def _times_in(stored: StoredVariable, *, as_outcome: bool = False) -> Times:
    """An analysis from GRIB has a start and a lead too, and it is its valid time that counts."""
    name, valid = str(stored.axes.time), stored.axes.valid_time
    if as_outcome and valid and stored.array[valid].dims == stored.array[name].dims:
        name = valid
    times = stored.raw(name)
    return times if is_cftime(times) else plain(times)


def is_ensemble_score(spec: Spec) -> bool:
    return spec.threshold is not None or spec.score_name in ("crps", "faircrps")


def _with_members(
    every: list[StoredVariable], outcome: StoredVariable | None, spec: Spec
) -> list[StoredVariable]:
    """If members are needed and none are marked, the one dimension that the outcome lacks holds them."""
    stored = every[0]
    if stored.axes.member in spec.by and spec.member is None:
        return [replace(own, axes=own.axes._replace(member=None)) for own in every]
    if stored.member_dim or outcome is None or not is_ensemble_score(spec):
        return every
    theirs = {*outcome.other_dims, *(pair.partition("=")[0] for pair in spec.on), *spec.by}
    spare = [dim for dim in stored.other_dims if dim not in theirs and stored.role_of(dim) is None]
    if len(spare) != 1 or len(stored.other_dims) <= len(outcome.other_dims):
        return every
    return [replace(own, axes=own.axes._replace(member=spare[0])) for own in every]


class Layer:
    """`forecasts` is by column. `sources` are searched, in order, for any other column."""

    def __init__(
        self,
        spec: Spec,
        forecasts: Mapping[str, list[StoredVariable]],
        outcome: list[StoredVariable] | None,
        sources: Sequence[GridSource],
    ) -> None:
        self.spec, self._sources, self.notes = spec, sources, list[str]()
        self._outcome = outcome
        forecasts = {
            name: _with_members(own, outcome[0] if outcome else None, spec) for name, own in forecasts.items()
        }
        # A forecast without a time, such as a climatological field, holds at all times.
        timed = [own for own in forecasts.values() if own[0].axes.time]
        for stored in (*(outcome or ()), *(() if timed else next(iter(forecasts.values())))):
            if stored.axes.time is None:
                raise InputError(
                    f"Name the time dimension of {stored.name} with --time. "
                    f"It has: {listed(stored.array.dims)}."
                )
        self.first = timed[0][0]
        self._is_together = bool(outcome) and any(own.part is self.first.part for own in outcome or ())
        self.lead = next((own[0] for own in timed if own[0].axes.lead), None)
        renamed = {ours: theirs or ours for ours, _, theirs in (pair.partition("=") for pair in spec.on)}
        self.domain = Domain(
            self._schedule(timed), self._dimensions([*timed, *forecasts.values()]), self.first, renamed
        )
        self.forecasts = {name: self._forecast(own) for name, own in forecasts.items()}
        self.outcome = None if outcome is None else self._place_outcome(outcome)
        self.others: dict[str, AlignedVariable] = {}

    @property
    def schedule(self) -> Schedule:
        return self.domain.schedule

    def _shares_time(self) -> bool:
        return (
            self._is_together
            and self._outcome is not None
            and self._outcome[0].time_dim == self.first.time_dim
        )

    def _is_from_start(self, stored: StoredVariable) -> bool:
        axes, outcome = stored.axes, self._outcome and self._outcome[0]
        if axes.lead is None:
            return False
        if self.spec.time_is is not None:
            return self.spec.time_is == "init"
        if axes.time in axes.starts or (axes.valid_time and axes.valid_time != axes.time):
            return True
        if axes.time == "valid_time" or axes.starts:
            return False
        if axes.lead == _AFTER_THE_START and not self._is_together:
            return True
        if not outcome or outcome.lead_dim:
            return False
        if not self._shares_time():
            raise InputError(
                f"{axes.time!r} may be when the forecasts were made or when they are valid. "
                "Pass --time-is init or --time-is valid."
            )
        note = f"{axes.time!r} is taken as the valid time. If it is the start, pass --time-is init."
        self.notes += [note] * (note not in self.notes)
        return False

    def _schedule(self, forecasts: Iterable[list[StoredVariable]]) -> Schedule:
        every = [stored for own in forecasts for stored in own]
        timed = self.lead or self.first
        from_start = self._is_from_start(timed)
        alike = [
            stored
            for stored in every
            if stored.axes.lead is None or self._is_from_start(stored) == from_start
        ]
        alike = [stored for stored in alike if stored.axes.lead or not from_start]
        times = _times_in(timed)
        self._refuse_other_times(times, [*every, *(self._outcome or ())])
        if len({id(stored.part) for stored in alike}) > 1:
            joined = np.concatenate(
                [_times_in(stored) for stored in alike if is_cftime(_times_in(stored)) == is_cftime(times)]
            )
            times = joined[np.unique(plain(joined), return_index=True)[1]]
        if not len(times):
            raise InputError(f"The grid is empty: {timed.axes.time!r} has no values.")
        if self.lead is None:
            return self._by_period(Schedule(times, False, None, None))

        lead = timed.array[str(timed.axes.lead)]
        unit = unit_of(lead)
        self._check_lead(timed, times, from_start)
        if lead.ndim == 1 and timed.lead_dim is None:  # Each time has a lead of its own.
            own_times = np.concatenate([plain(_times_in(stored)) for stored in alike if stored.axes.lead])
            own_leads = np.concatenate([leads_of(stored, unit) for stored in alike if stored.axes.lead])
            in_step = len(own_times) == len(times) and (own_times == plain(times)).all()
            leads = (own_leads if in_step else own_leads[exact_positions(plain(times), own_times)])[:, None]
        else:
            values = leads_of(timed, unit)
            for stored in every:
                if stored.axes.lead and len(more := leads_of(stored, unit)):
                    new = more[positions(more, values) < 0]
                    values = np.append(values, new.astype(values.dtype) if (new % 1 == 0).all() else new)
            leads = values[None, :]
        return self._by_period(Schedule(times, from_start, leads, unit))

    def _check_lead(self, stored: StoredVariable, times: Times, from_start: bool) -> None:
        name = str(stored.axes.lead)
        lead = stored.array[name]
        if lead.ndim > 1 or lead.dtype.kind not in "iufm" or (from_start and name not in stored.array.coords):
            raise InputError(
                f"{name!r} is taken for the lead of {stored.name}, but is not one list of numbers or "
                "durations. Give it such values, or name the lead with --lag."
            )
        if unit_of(lead) is None and has_dates(times):
            units = lead.attrs.get("units")
            what = f"the unit {units!r}, which is unknown" if units else "no unit"
            if from_start:
                raise InputError(
                    f"{name!r} ({shown(stored.raw(name))}) has {what}, so valid times are unknown. Give it a "
                    "'units' of hours, days, weeks, months or years."
                )
            if units and self.spec.lag_step is None and not isinstance(self.spec.lag, float):
                self.notes.append(
                    f"{WARNING} {name!r} has {what}, so it is taken to count rounds. Pass --lag-step."
                )

    def _refuse_other_times(self, times: Times, every: Sequence[StoredVariable]) -> None:
        for stored in every:
            theirs = _times_in(stored)
            calendars = {calendar_of(times), calendar_of(theirs)}
            kinds = {
                "M" if has_dates(own) else "U" if own.dtype.kind == "U" else "f" for own in (times, theirs)
            }
            if (
                theirs.size
                and times.size
                and (len(kinds) > 1 or (len(calendars) > 1 and "360_day" in calendars))
            ):
                raise InputError(
                    f"The times of {stored.name} ({shown(theirs)}; {calendar_of(theirs)} calendar) cannot be "
                    f"matched with the forecasts' ({shown(times)}; {calendar_of(times)} calendar). Convert "
                    "one, as with Dataset.convert_calendar, or name another with --time."
                )

    def outcome_times(self) -> Times:
        every = self._outcome or []
        return np.concatenate(
            [plain(_times_in(stored, as_outcome=not self._is_together)) for stored in every]
        )

    def _by_period(self, schedule: Schedule) -> Schedule:
        """Daily, monthly or yearly outcomes whose stamps meet no valid time are matched by their period."""
        if not self._outcome or not has_dates(schedule.times) or self._outcome[0].lead_dim:
            return schedule
        theirs = self.outcome_times()
        period = period_of(theirs)
        in_months = (
            schedule.from_start and schedule.unit is not None and schedule.unit.months and period != "D"
        )
        return (
            replace(schedule, period=period)
            if in_months or not np.isin(schedule.rounds, theirs).any()
            else schedule
        )

    def _dimensions(self, forecasts: Iterable[list[StoredVariable]]) -> tuple[Dimension, ...]:
        """The first model's, and then any that only a later one of the same source has."""
        dimensions: dict[str, Dimension] = {}
        for every in forecasts:
            if any(stored.part is self.first.part for stored in every) or not dimensions:
                for dim in every[0].other_dims:
                    dimensions.setdefault(dim, dimension_of(every, dim))
        horizontal = set(self.horizontal_dims)
        return tuple(sorted(dimensions.values(), key=lambda dimension: dimension.name in horizontal))

    @property
    def horizontal_dims(self) -> list[str]:
        names = filter(None, (self.first.axes.latitude, self.first.axes.longitude))
        return [
            str(dim) for name in names for dim in self.first.array[name].dims if dim != self.first.time_dim
        ]

    def _place(
        self,
        every: list[StoredVariable],
        wanted: Times,
        *,
        is_forecast: bool = False,
        period: str | None = None,
    ) -> AlignedVariable:
        members = (
            dimension_of(every, str(every[0].member_dim)) if is_forecast and every[0].member_dim else None
        )
        if (wanted == wanted[:, :1]).all() or wanted.shape[1] == 1:
            wanted = wanted[:, :1]
        pieces = []
        for stored in every:
            is_timed = stored.axes.time is not None and (
                stored.time_dim or is_forecast or every is self._outcome
            )
            times = None
            if is_timed:
                as_outcome = every is self._outcome and not self._is_together
                times = period_start(plain(_times_in(stored, as_outcome=as_outcome)), period)
            piece = self.domain.piece(stored, times, members, is_forecast)
            in_step = (
                times is not None
                and wanted.shape == (len(times), 1)
                and (wanted[:, 0].astype(str) == times.astype(str)).all()
            )
            pieces.append(replace(piece, is_in_step=bool(in_step)))
        aligned = AlignedVariable(Field(tuple(pieces), wanted, members.size if members else 0), every)
        self._refuse_unmatched(aligned)
        return aligned

    def _refuse_unmatched(self, aligned: AlignedVariable) -> None:
        stored = aligned.stored[0]
        for lookup in aligned.field.pieces[0].lookups:
            alike = (
                own for piece in aligned.field.pieces for own in piece.lookups if own.axes == lookup.axes
            )
            if len(lookup.dims) == 1 and not any((own.indices >= 0).any() for own in alike):
                ours, theirs = self.domain.dimensions[lookup.axes[0] - 2], stored.raw(lookup.dims[0])
                assert ours.values is not None
                remedy = (
                    NO_REGRIDDING
                    if ours.role in ("latitude", "longitude")
                    else "Give both in the same unit and spelling."
                )
                raise InputError(
                    f"{stored.name} and the forecasts share no value of {ours.name!r}: it has "
                    f"{shown(theirs)}, and they have {shown(ours.values)}.\n{remedy}"
                )

    def _refuse_repeats(self, aligned: AlignedVariable, remedy: str) -> None:
        pieces = aligned.field.pieces
        if overlap := first_overlap(pieces):
            one, other, time = overlap
            names = aligned.stored[one].name, aligned.stored[other].part.name
            raise InputError(f"{names[0]} has the time {spelled(time)}, and so has {names[1]}.\n{remedy}")
        for piece, stored in zip(pieces, aligned.stored, strict=True):
            if piece.times is not None and not piece.is_in_step:
                times, counts = np.unique(
                    piece.times[np.isin(piece.times, aligned.field.wanted)], return_counts=True
                )
                if (counts > 1).any():
                    raise InputError(
                        f"{stored.name} has the time {times[counts > 1][0]} more than once. Keep one of each."
                    )

    def _own_times(self, stored: StoredVariable) -> Times:
        """A variable beside the forecasts is at their time; from elsewhere, at its kind of time."""
        if stored.axes.lead is None:
            is_beside = stored.part in self._sources[0].parts
            from_start = self.schedule.from_start and is_beside and stored.time_dim == self.first.time_dim
        else:
            from_start = self._is_from_start(stored)
        if from_start == self.schedule.from_start:
            return plain(self.schedule.times)[:, None]
        return self.schedule.starts if from_start else replace(self.schedule, period=None).rounds

    def _forecast(self, every: list[StoredVariable]) -> AlignedVariable:
        aligned = self._place(every, self._own_times(every[0]), is_forecast=True)
        remedy = "If each file is a model, name them with --forecasts-from. Otherwise keep one of each."
        self._refuse_repeats(aligned, remedy)
        return aligned

    def _place_outcome(self, every: list[StoredVariable]) -> AlignedVariable:
        stored, schedule = every[0], self.schedule
        is_by_start = stored.lead_dim and (self._shares_time() or stored.axes.time in stored.axes.starts)
        wanted = self._own_times(stored) if is_by_start else schedule.rounds
        aligned = self._place(every, wanted, period=schedule.period)
        if schedule.from_start or not self._shares_time():
            self._refuse_repeats(aligned, "Keep one outcome for each time.")
        if not self.times_held(aligned).any():
            raise InputError(
                f"{stored.name} has none of the times at which the forecasts are valid: it has "
                f"{shown(self.outcome_times())}, and they are valid at {shown(np.unique(wanted))}.\nCheck "
                "--time, --time-is, and the unit of the lead."
            )
        return aligned

    def times_held(self, aligned: AlignedVariable) -> Bools:
        """For each time and lead, whether some file has it."""
        field, is_present = aligned.field, np.zeros(self.schedule.shape, dtype=np.bool_)
        if field.pieces[0].times is None:
            return ~is_present
        by_leads: dict[bytes, list[Piece]] = {}
        for piece in field.pieces:
            by_leads.setdefault(piece.lead.indices.tobytes() if piece.lead else b"", []).append(piece)
        for pieces in by_leads.values():
            times = np.concatenate([piece.times for piece in pieces if piece.times is not None])
            is_present |= np.isin(field.wanted, times) & (
                pieces[0].lead.indices >= 0 if pieces[0].lead else True
            )
        return is_present

    def column(self, name: str) -> GridColumn | None:
        """Any but a forecast or the outcome. None if this variable lacks it."""
        domain = self.domain
        if self.lead and name == self.lead.axes.lead:
            assert self.schedule.leads is not None
            return domain.along((TIME_AXIS, LEAD_AXIS), self.schedule.leads)
        for axis, dimension in enumerate(domain.dimensions, 2):
            if dimension.name == name:
                return domain.along(
                    (axis,), np.arange(dimension.size) if dimension.values is None else dimension.values
                )
        source = next((own for own in self._sources if own.has(name)), None)
        if source is None:
            return self._cosines() if name == COS_LAT else None
        every = source.variable(name)
        if name in every[0].array.dims and self.spec.variables and not self._stands_for_one_of_ours(every[0]):
            return None
        # Files that are told apart by a scalar coordinate are so for each of their variables.
        labels = {
            id(stored.part): stored.labels for aligned in self.forecasts.values() for stored in aligned.stored
        }
        every = [
            replace(stored, labels={**labels.get(id(stored.part), {}), **stored.labels}) for stored in every
        ]
        is_with_outcome = source is not self._sources[0] and every[0].axes.lead is None
        wanted = self.schedule.rounds if is_with_outcome else self._own_times(every[0])
        aligned = self._place(every, wanted, period=self.schedule.period if is_with_outcome else None)
        self.others[name] = aligned
        return replace(aligned.field, is_measured=name not in self.spec.by)

    def _stands_for_one_of_ours(self, stored: StoredVariable) -> bool:
        role = stored.role_of(str(stored.array.name))
        return role is not None and any(dimension.role == role for dimension in self.domain.dimensions)

    def position(self, role: str, purpose: str) -> NDArray[Any]:
        """The latitudes or longitudes, which broadcast to the whole domain."""
        known = (self.first, *(self._outcome or ())[:1])
        name = next(filter(None, (getattr(stored.axes, role) for stored in known)), None)
        column = None if name is None else self.column(name)
        if column is None:
            raise InputError(
                f"{purpose} needs a {role}, and {self.first.name} has none: "
                f"{listed(self.first.array.coords)}."
            )
        return self.whole(column).astype(np.float64)

    def whole(self, column: GridColumn) -> NDArray[Any]:
        return as_floats(column.read(tuple(slice(0, size) for size in self.domain.shape)))

    def _cosines(self) -> Known:
        # Rounding must not make a pole's weight negative.
        cosines = np.cos(np.deg2rad(self.position("latitude", "--weight cos_lat"))).clip(0)
        return Known(cosines, frozenset(axis for axis, size in enumerate(cosines.shape) if size > 1))
