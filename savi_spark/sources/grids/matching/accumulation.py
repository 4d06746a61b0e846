"""Forecasts and outcomes must cover the same length of time. That is seen to, or else warned of."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from savi_spark.sources.grids.descriptions.calendars import (
    HOURS,
    has_dates,
    length_text,
    place_in_cycle,
)
from savi_spark.sources.grids.descriptions.coordinates import shown
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.periods import POINT, SUM
from savi_spark.sources.grids.matching.schedule import Schedule
from savi_spark.sources.grids.matching.stamps import is_bounded, stamps_of
from savi_spark.sources.grids.matching.times import leads_in
from savi_spark.sources.grids.matching.totals import (
    SINCE_START,
    constant_length,
    falls_with_lead,
    is_since_start,
    lead_signs,
    refuse_unless_totals,
    step_in_totals,
    step_of_series,
    steps_of,
)
from savi_spark.spec.kinds import hours_in
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.errors import WARNING, InputError

Models = Mapping[str, Sequence[Description]]
# Longer periods are months or years, which have no one length.
_LONGEST_HOURS = 27 * 24


def _lengths(every: Sequence[Description]) -> set[float] | None:
    """Give the hours that a forecast's values cover, if its metadata says."""
    if all(map(is_bounded, every)):
        return {hours for stored in every for hours in np.ravel(stored.period.lengths).tolist() if hours}  # type: ignore[arg-type]
    if is_since_start(every):
        return {hours for stored in every for hours in leads_in(stored, HOURS).tolist() if hours}
    return None


def length_of_totals(spec: Spec, models: Models, outcome: Sequence[Description]) -> float | None:
    """Give the hours over which totals are made: as stated, or as the outcome's periods call for.

    `outcome` is by its valid times. It is empty if there is none, or if it is kept like the forecasts.
    """
    if spec.accumulate is not None:
        return hours_in(spec.accumulate)
    has_series = bool(outcome) and has_dates(outcome[0].when.times)
    if spec.totals is not None:
        if has_series and (step := step_of_series(outcome)):
            return step
        raise InputError(
            "--totals needs the length of time to make totals over. Pass --accumulate, as in 24h."
        )
    length = constant_length(outcome) if has_series else None
    if length is None or length > _LONGEST_HOURS:
        return None
    are_totals = [every[0].period.method == SUM for every in models.values()]
    covered = [lengths for lengths in map(_lengths, models.values()) if lengths and lengths != {length}]
    if not covered or not (any(are_totals) or outcome[0].period.method == SUM):
        return None
    return max([length, *(min(lengths) for lengths in covered if len(lengths) == 1)])


def signs_of(every: Sequence[Description], spec: Spec, schedule: Schedule, hours: float) -> Floats:
    """Say how a variable's leads add up to its totals. Raise if they make none."""
    stored = every[0]
    signs = lead_signs(steps_of(every, spec.totals, hours), schedule, hours)
    if not signs.any():
        leads = np.unique(np.concatenate([leads_in(in_file, HOURS) for in_file in every]))
        raise InputError(
            f"The leads of {stored.name}, at {shown(leads)} hours, make no total over {length_text(hours)}. "
            "Give --accumulate a length that lies between two of them, or add the leads that are missing."
        )
    if np.abs(signs).sum(axis=1).max() > 1:
        refuse_unless_totals(stored)
    return signs


def leads_with_totals(schedule: Schedule, signs: Sequence[Floats], outcome: Sequence[Description]) -> Bools:
    """Choose the leads at which some model has a total, which ends at an hour when outcomes' periods do."""
    has_total = np.asarray(np.any([matrix.any(axis=1) for matrix in signs], axis=0))
    if not outcome:
        return has_total
    hours = place_in_cycle(schedule.rounds, "hour"), place_in_cycle(stamps_of(outcome), "hour")
    verifiable = has_total & np.isin(*hours).any(axis=0)
    return verifiable if verifiable.any() else has_total


def with_leads(schedule: Schedule, kept: Bools) -> Schedule:
    assert schedule.leads is not None
    return replace(schedule, leads=schedule.leads[:, kept])


def _lead_step(every: Sequence[Description]) -> float | None:
    unit = every[0].when.unit
    if not every[0].has_lead or unit is None or not unit.hours:
        return None
    gaps = np.diff(np.unique(np.concatenate([leads_in(stored, HOURS) for stored in every])))
    return float(gaps.min()) if len(gaps) else None


def total_warnings(spec: Spec, models: Models) -> Iterator[str]:
    """Warn where totals are made on a statement that the values contradict."""
    for every in models.values():
        is_stated = spec.totals == SINCE_START and every[0].has_lead and not is_bounded(every[0])
        if is_stated and falls_with_lead(every):
            yield (
                f"{WARNING} {every[0].name} falls as the lead grows, so it does not seem to hold totals "
                "since the start. If each value runs from the lead before, pass --totals per_step."
            )


def sparse_outcome_warning(outcome: Sequence[Description], hours: float) -> Iterator[str]:
    step = step_of_series(outcome) if outcome and has_dates(outcome[0].when.times) else None
    if step and step != step_in_totals(outcome, hours):
        yield (
            f"{WARNING} the values of {outcome[0].name} are {length_text(step)} apart, and each is taken "
            f"as a total over {length_text(hours)}. If they cover all that time, pass --accumulate "
            f"{length_text(step)}."
        )


def period_warnings(models: Models, outcome: Sequence[Description]) -> Iterator[str]:
    """Warn where no totals are made, and a forecast covers another period than an outcome by valid time."""
    if not has_dates(outcome[0].when.times):
        return
    declared, step = outcome[0].period, step_of_series(outcome)
    if step is None or step > _LONGEST_HOURS:
        return
    theirs = f"each value of {outcome[0].name} {'covers' if is_bounded(outcome[0]) else 'seems to cover'}"
    theirs += f" {length_text(step)}"
    for every in models.values():
        stored, lengths, lead_step = every[0], _lengths(every), _lead_step(every)
        is_total = SUM in (stored.period.method, declared.method)
        is_finer = lead_step is not None and lead_step < step
        is_instant = stored.period.method == POINT and (is_finer or not stored.period.is_from_grib)
        remedy = f"Pass --accumulate {length_text(step)}"
        if lengths and lengths != {step} and (is_total or is_bounded(outcome[0])):
            ours = (
                "totals since the start"
                if is_since_start(every)
                else f"periods of {length_text(min(lengths))}"
            )
            remedy = remedy if is_total else "Give both over the same period"
            yield f"{WARNING} {stored.name} holds {ours}, but {theirs}. {remedy}."
        elif not lengths and is_total and is_finer and lead_step:
            yield (
                f"{WARNING} the leads of {stored.name} are {length_text(lead_step)} apart, but {theirs}. "
                f"Unless each lead holds a total over that length already, p{remedy[1:]} and --totals."
            )
        elif is_instant and declared.method not in (None, POINT):
            yield (
                f"{WARNING} {stored.name} holds instants, but {outcome[0].name} holds a {declared.method} "
                "over a period. Give both over the same period."
            )


def mixed_totals_warning(variables: Sequence[Sequence[Description]]) -> Iterator[str]:
    """Warn if, of variables that are matched lead by lead, only some run from the start."""
    totals = [every for every in variables if every[0].has_lead and every[0].period.method == SUM]
    since_start = [every for every in totals if is_since_start(every)]
    others = [every for every in totals if is_bounded(every[0]) and not is_since_start(every)]
    if since_start and others:
        yield (
            f"{WARNING} {since_start[0][0].name} holds totals since the start, and {others[0][0].name} does "
            "not. Pass --accumulate, as in 24h."
        )
