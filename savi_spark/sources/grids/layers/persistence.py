"""Persistence forecasts each cell by its own latest outcome that was known at the start."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from savi_spark.sources.grids.columns import Masked
from savi_spark.sources.grids.descriptions.calendars import Times
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS
from savi_spark.sources.grids.layers.layer import Aligned, Layer
from savi_spark.sources.grids.matching.stamps import stamps_of
from savi_spark.support.arrays import Bools, Ints


class Persistence(NamedTuple):
    aligned: Aligned
    # Whether it is simply the outcome of as many rounds before as the lag.
    is_by_rounds: bool


def _latest_known(layer: Layer) -> tuple[Times, Bools]:
    """Give the time of the latest outcome known at each start, and say where there is one."""
    schedule, outcome = layer.schedule, layer.alignment.by_valid_time
    assert outcome is not None
    stamps = stamps_of(outcome.stored)
    times = np.unique(schedule.period_start(stamps[stamps == stamps]))
    known = np.searchsorted(schedule.period_start(times, ahead=1), schedule.starts, side="right")
    # At a lead of 0 the outcome at the start is the very one that is forecast.
    latest = np.minimum(known, np.searchsorted(times, schedule.rounds)) - 1
    return times[np.maximum(latest, 0)], latest >= 0


def persistence_of(layer: Layer, lags: Ints, *, by_lead: bool, is_late: bool) -> Persistence:
    """`is_late` says that, by the options, outcomes are known only some rounds after their time."""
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
    column = Masked(aligned.column, layer.domain.along((TIME_AXIS, LEAD_AXIS), ~exists))
    return Persistence(aligned._replace(column=column), is_by_rounds)
