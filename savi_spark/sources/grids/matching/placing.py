"""All the files of a variable become one field on a domain, if they match it and do not overlap."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from savi_spark.folding.columns import spelled
from savi_spark.sources.grids.descriptions.calendars import Times, plain
from savi_spark.sources.grids.descriptions.coordinates import NO_REGRIDDING, shown
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.fields import Decoding, Field, Piece
from savi_spark.sources.grids.matching.cells import Dimension
from savi_spark.sources.grids.matching.domain import FIRST_CELL_AXIS, Domain
from savi_spark.sources.grids.matching.schedule import Schedule
from savi_spark.support.arrays import Bools
from savi_spark.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Reading:
    """A reading is one stored variable on a domain. Its field has a piece for each of `stored`."""

    field: Field
    stored: Sequence[Description]
    domain: Domain

    def at(self, wanted: Times) -> Reading:
        """Look the same files up at other times."""
        wanted = _narrowed(wanted)
        pieces = tuple(replace(piece, is_in_step=_is_in_step(piece, wanted)) for piece in self.field.pieces)
        return replace(self, field=replace(self.field, pieces=pieces, wanted=wanted))

    @cached_property
    def coverage(self) -> dict[tuple[int, ...], Bools]:
        """Say, for each axis of the cells or set of them, where some file has a value."""
        covered: dict[tuple[int, ...], Bools] = {}
        for piece in self.field.pieces:
            for lookup in piece.lookups:
                if lookup.axes[0] < len(self.domain.shape):
                    covered[lookup.axes] = covered.get(lookup.axes, False) | (lookup.indices >= 0)
        return covered

    @cached_property
    def times_held(self) -> Bools:
        """Say, for each time and lead, whether some file has it."""
        is_present = np.zeros(self.domain.schedule.shape, dtype=np.bool_)
        by_leads: dict[bytes, list[Piece]] = {}
        for piece in self.field.pieces:
            if piece.times is None:
                is_present |= np.all([cycle.indices >= 0 for cycle in piece.cycles], axis=0)
            else:
                by_leads.setdefault(piece.lead.indices.tobytes() if piece.lead else b"", []).append(piece)
        for pieces in by_leads.values():
            times = np.concatenate([piece.times for piece in pieces if piece.times is not None])
            has_lead = pieces[0].lead.indices >= 0 if pieces[0].lead else True
            is_present |= np.isin(self.field.wanted, times) & has_lead
        return is_present


def _narrowed(wanted: Times) -> Times:
    return wanted[:, :1] if (wanted == wanted[:, :1]).all() else wanted


def _is_in_step(piece: Piece, wanted: Times) -> bool:
    if piece.times is None or wanted.shape != (len(piece.times), 1):
        return False
    return bool((wanted[:, 0].astype(str) == piece.times.astype(str)).all())


def own_times(schedule: Schedule, stored: Description) -> Times:
    """Give the time to look up for each of the schedule's: the start, or the valid time."""
    if stored.timing is None or stored.timing.is_start == schedule.from_start:
        return plain(schedule.times)[:, None]
    return schedule.starts if stored.timing.is_start else plain(schedule.valid)


def place(
    domain: Domain,
    every: Sequence[Description],
    *,
    by_scalars: bool,
    by_period: bool = False,
    members: Dimension | None = None,
    decodings: Sequence[Decoding] = (),
) -> Reading:
    """Place a variable at its own kind of time or, `by_period`, at the rounds as outcomes are."""
    timed = [stored for stored in every if stored.timing is not None]
    if other := next((stored for stored in timed if stored.timing.is_start != timed[0].timing.is_start), None):  # type: ignore[union-attr]
        raise InputError(
            f"Of {timed[0].name} and {other.name}, one is by start and the other by valid time. Store all "
            "the files of a source in one way."
        )
    schedule = domain.schedule
    pieces = []
    for stored, decoding in itertools.zip_longest(every, decodings, fillvalue=Decoding()):
        assert isinstance(stored, Description) and isinstance(decoding, Decoding)
        piece = domain.piece(stored, members, by_scalars=by_scalars)
        times = schedule.period_start(piece.times) if by_period and piece.times is not None else piece.times
        pieces.append(replace(piece, times=times, decoding=decoding))
    wanted = schedule.rounds if by_period else own_times(schedule, (timed or every)[0])
    field = Field(tuple(pieces), wanted, members.size if members else 0)
    reading = Reading(field, every, domain).at(wanted)
    for axes, is_covered in reading.coverage.items():
        if not is_covered.any():
            raise no_shared_value(reading, axes, np.ones(is_covered.shape, np.bool_))
    return reading


def no_shared_value(reading: Reading, axes: tuple[int, ...], of_others: Bools) -> InputError:
    """Say that a variable has none of the values along some axes that the other forecasts have."""
    stored, cells = reading.stored[0], reading.domain.cells
    ours = cells.dimensions[axes[0] - FIRST_CELL_AXIS]
    is_horizontal = ours.name in cells.horizontal
    remedy = NO_REGRIDDING if is_horizontal else "Give both in the same unit and spelling."
    if is_horizontal and cells.places and stored.places:
        names = cells.places.names(stored.places)
        if names is None and cells.places.position and stored.places.position:
            return InputError(
                f"{stored.name} and the forecasts share no place: its latitudes are "
                f"{shown(stored.places.position.latitude)}, and theirs are "
                f"{shown(cells.places.position.latitude[of_others])}.\n{remedy}"
            )
        our_values, their_values = names or (None, None)
    else:
        our_values = ours.values
        their_values = stored.values_along(str(cells.counterpart(ours, stored, or_scalar=True)))
    assert our_values is not None and their_values is not None
    return InputError(
        f"{stored.name} and the forecasts share no value of {ours.name!r}: it has {shown(their_values)}, and "
        f"they have {shown(our_values[of_others])}.\n{remedy}"
    )


def refuse_strangers(readings: Sequence[Reading]) -> None:
    """Raise if a model shares no cell with any other. All must be on the same cells."""
    for reading in reversed(readings):
        for axes, is_covered in reading.coverage.items():
            others = [other.coverage.get(axes) for other in readings if other is not reading]
            if others and all(theirs is not None and not (theirs & is_covered).any() for theirs in others):
                raise no_shared_value(reading, axes, np.asarray(np.any(others, axis=0)))  # type: ignore[arg-type]


def _first_overlap(pieces: Sequence[Piece]) -> tuple[int, int, Any] | None:
    """Find two pieces that hold the same time, lead and cell, and that time."""
    holders: dict[Any, list[int]] = {}
    for index, piece in enumerate(pieces):
        for time in () if piece.times is None else set(piece.times[piece.times == piece.times].tolist()):
            holders.setdefault(time, []).append(index)
    for indices, time in {tuple(indices): time for time, indices in reversed(holders.items())}.items():
        for one, other in itertools.combinations(indices, 2):
            ours, theirs = (
                {lookup.axes: lookup.indices >= 0 for lookup in (pieces[i].lead, *pieces[i].lookups) if lookup}
                for i in (one, other)
            )
            if all((ours[axes] & theirs[axes]).any() for axes in ours.keys() & theirs.keys()):
                return one, other, time
    return None


def refuse_repeats(reading: Reading, remedy: str) -> None:
    """Raise if a value is held twice: by two files, for which there is the `remedy`, or within one."""
    pieces = reading.field.pieces
    if overlap := _first_overlap(pieces):
        one, other, time = overlap
        names = reading.stored[one].name, reading.stored[other].part.name
        raise InputError(f"{names[0]} has the time {spelled(time)}, and so has {names[1]}.\n{remedy}")
    for piece, stored in zip(pieces, reading.stored, strict=True):
        if piece.times is not None and not piece.is_in_step:
            times, counts = np.unique(
                piece.times[np.isin(piece.times, reading.field.wanted)], return_counts=True
            )
            if (counts > 1).any():
                raise InputError(
                    f"{stored.name} has the time {times[counts > 1][0]} more than once. Keep one of each."
                )
