"""The weight cos_lat stands for a cell's area, which on some grids is not the cosine of its latitude."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.places import Position
from savi_spark.support.arrays import Floats, Ints

_DIGITS, _LEAST_RINGS, _IN_RINGS = 4, 3, 0.9
# Rounded longitudes may miss their even spacing by this share of it.
_UNEVEN = 0.05


def cosines(latitude: NDArray[Any]) -> Floats:
    # Rounding must not make a pole's weight negative.
    return np.asarray(np.cos(np.deg2rad(latitude.astype(np.float64))).clip(0))


def _spacing(longitudes: Floats) -> float:
    """Give the step between a ring's cells, some of which may be masked, or NaN if there is no one step."""
    values = np.unique(longitudes % 360)
    if len(values) < 3:
        return math.nan
    gaps = np.sort(np.diff(values, append=values[0] + 360))[:-1]
    step = gaps[gaps < 1.5 * gaps[0]].mean()
    steps = np.round(gaps / step)
    return float(step) if (np.abs(gaps / step - steps) < _UNEVEN * steps).all() else math.nan


def _is_healpix(latitudes: Floats, counts: Ints) -> bool:
    side = (len(counts) + 1) // 4
    rings = np.arange(1, 4 * side)
    has_its_counts = np.array_equal(counts, 4 * np.minimum(np.minimum(rings, rings[::-1]), side))
    last_ring = math.degrees(math.asin(1 - 1 / (3 * side**2)))
    return has_its_counts and np.allclose(latitudes[[0, -1]], [-last_ring, last_ring], atol=0.01)


def ring_areas(cells: Position) -> Floats | None:
    """Give the relative areas of cells that lie evenly along rings of latitude, or None if they do not."""
    latitude, longitude = (angles.astype(np.float64) for angles in cells)
    if not np.isfinite(latitude + longitude).all():
        return None
    rings, ring, counts = np.unique(latitude.round(_DIGITS), return_inverse=True, return_counts=True)
    if not _LEAST_RINGS <= len(rings) <= len(ring) / 3:
        return None
    if _is_healpix(rings, counts):
        return np.ones(len(ring))
    by_ring = np.split(longitude[np.argsort(ring, kind="stable")], np.cumsum(counts)[:-1])
    widths = np.array([_spacing(longitudes) for longitudes in by_ring])
    is_even = np.isfinite(widths)
    if counts[is_even].sum() < _IN_RINGS * len(ring):
        return None
    widths = np.interp(rings, rings[is_even], widths[is_even])
    if np.ptp(widths) < 1e-3 * widths.min():  # It is a regular grid, laid out in one line.
        return cosines(latitude)
    gaps = np.pad(np.diff(rings), 1, "edge")
    # A gap that is far wider than the next is where rings are left out.
    heights = np.minimum((gaps[:-1] + gaps[1:]) / 2, 1.25 * np.minimum(gaps[:-1], gaps[1:]))
    areas = cosines(latitude) * (widths * heights)[ring]
    return np.asarray(areas / areas.max())
