"""A hub's lags, from its dates. The unit of a horizon need not be the gap between rounds."""

from __future__ import annotations

import math

import numpy as np
import polars as pl

from savi_spark.sources.layouts.horizons import HORIZON
from savi_spark.support.arrays import Floats

# Months differ in length by up to this share.
_SLACK = 0.12


def _rounds_within(days: Floats, span: float, unit: float) -> int:
    """The most rounds in any stretch of that many days, its end left out."""
    if len(days) < 2:
        return math.ceil(span / unit - _SLACK) if unit else 1
    gap = float(np.median(np.diff(days)))
    span -= _SLACK * min(unit or gap, gap)
    if days[-1] - days[0] < span:  # The record is too short to show it.
        return math.ceil(span / gap)
    return int((np.searchsorted(days, days + span) - np.arange(len(days))).max())


def _unit(rows: pl.DataFrame) -> float:
    """The days in one horizon."""
    leads = rows.group_by(HORIZON).agg(pl.col("lead").median()).sort(HORIZON)
    (first, least), (last, most) = leads.row(0), leads.row(-1)
    if first < last:
        return float(max(most - least, 0) / (last - first))
    return float(abs(most / last)) if last else 0.0


def lags_of(rows: pl.DataFrame, *, is_pooled: bool) -> dict[float, int]:
    """For each horizon: the rounds from the reference date up to the target's, before any offset.

    `rows` has the `target`, the horizon, the round's `day`, and the `lead` in days.
    """
    lags: dict[float, int] = {}
    for (_,), of_target in rows.group_by("target"):
        unit = _unit(of_target)
        for (horizon,), own in of_target.group_by(HORIZON):
            span = max(horizon * unit, own["lead"].to_numpy().max())
            days = np.unique((rows if is_pooled else own)["day"].to_numpy())
            count = _rounds_within(days, span, unit) if span > 0 else min(int(horizon), 0)
            lags[horizon] = max(count, lags.get(horizon, count))
    return lags
