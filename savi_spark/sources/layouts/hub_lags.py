"""A hub's lags follow from its dates, since the unit of a horizon need not be the gap between rounds."""

from __future__ import annotations

import math

import numpy as np
import polars as pl

from savi_spark.sources.layouts.horizons import HORIZON
from savi_spark.support.arrays import Floats

# Months differ in length by up to this share.
_SLACK = 0.12


def _rounds_within(days: Floats, span: float, unit: float) -> int:
    """Count the most rounds in any stretch of `span` days, its end left out.

    `days` are the rounds' dates in order, and `unit` is the number of days in one horizon.
    """
    if len(days) < 2:
        return math.ceil(span / unit - _SLACK) if unit else 1
    gap = float(np.median(np.diff(days)))
    span -= _SLACK * min(unit or gap, gap)
    if days[-1] - days[0] < span:  # The record is too short to show it.
        return math.ceil(span / gap)
    return int((np.searchsorted(days, days + span) - np.arange(len(days))).max())


def _days_per_horizon(rows: pl.DataFrame) -> float:
    """Estimate the number of days in one horizon."""
    leads = rows.group_by(HORIZON).agg(pl.col("lead").median()).sort(HORIZON)
    first_horizon, first_lead = leads.row(0)
    last_horizon, last_lead = leads.row(-1)
    if first_horizon < last_horizon:
        return float(max(last_lead - first_lead, 0) / (last_horizon - first_horizon))
    return float(abs(last_lead / last_horizon)) if last_horizon else 0.0


def lags_of(rows: pl.DataFrame, *, is_pooled: bool) -> dict[float, int]:
    """Count, for each horizon, the rounds from the reference date up to the target's, before any offset.

    `rows` has the `target`, the horizon, the round's `day`, and the `lead` in days.
    """
    lags: dict[float, int] = {}
    for (_,), of_target in rows.group_by("target"):
        unit = _days_per_horizon(of_target)
        for (horizon,), of_horizon in of_target.group_by(HORIZON):
            span = max(horizon * unit, of_horizon["lead"].to_numpy().max())
            days = np.unique((rows if is_pooled else of_horizon)["day"].to_numpy())
            count = _rounds_within(days, span, unit) if span > 0 else min(int(horizon), 0)
            lags[horizon] = max(count, lags.get(horizon, count))
    return lags
