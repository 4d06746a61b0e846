"""Finding one grid's coordinates in another's, by value. Nothing is interpolated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.folding.columns import spelled
from savi_spark.support.arrays import Floats, Ints

NO_REGRIDDING = (
    "savi does not regrid unless asked: pass --interpolate bilinear or nearest, or put them on one grid "
    "first, as with xESMF, xarray-regrid or CDO."
)
NAME_THE_POSITION = "If two coordinates give the position in degrees, pass --on lat=NAME,lon=NAME."
# Degrees that are rounded to two decimals still match, if that is far less than the grid's spacing.
_ROUNDED_DEGREES, _OF_THE_SPACING = 0.006, 0.1
_SINGLE_PRECISION = 4 * float(np.finfo(np.float32).eps)


def shown(values: NDArray[Any]) -> str:
    """The first two values and the last, for a message."""
    texts = [
        spelled(float(f"{value:.7g}") if isinstance(value, float) else value)
        for value in values.ravel()[[0, 1 % values.size, -1]].tolist()
    ]
    return ", ".join(texts[: values.size]) if values.size <= 3 else f"{texts[0]}, {texts[1]} ... {texts[2]}"


def exact_positions(wanted: NDArray[Any], available: NDArray[Any]) -> Ints:
    """Where each wanted value is among those available, or -1."""
    if not available.size:
        return np.full(wanted.shape, -1)
    order = np.argsort(available, kind="stable")
    nearest = order[np.minimum(np.searchsorted(available, wanted, sorter=order), len(available) - 1)]
    return np.where(available[nearest] == wanted, nearest, -1)


def positions(
    wanted: NDArray[Any], available: NDArray[Any], *, degrees: bool = False, wraps: bool = False
) -> Ints:
    """As `exact_positions`, but numbers may differ by rounding, and with `wraps` by whole turns."""
    if (
        wanted.shape == available.shape
        and wanted.dtype.kind == available.dtype.kind
        and (wanted == available).all()
    ):
        return np.arange(len(available))
    if wanted.dtype.kind not in "iuf" or available.dtype.kind not in "iuf":
        same_kind = wanted.dtype.kind == available.dtype.kind
        return (
            exact_positions(wanted, available)
            if same_kind
            else exact_positions(wanted.astype(str), available.astype(str))
        )
    if not available.size or not (wraps or "f" in (wanted.dtype.kind, available.dtype.kind)):
        return exact_positions(wanted, available)
    known = np.flatnonzero(available == available)
    ours, theirs = wanted.astype(np.float64), available[known].astype(np.float64)
    spacing = min(np.diff(np.unique(line[line == line])).min(initial=np.inf) for line in (ours, theirs))
    rounding = _ROUNDED_DEGREES if degrees else _SINGLE_PRECISION * np.abs(theirs).max(initial=0)
    if wraps:
        ours, theirs = ours % 360, np.concatenate([theirs % 360 + turn for turn in (-360, 0, 360)])
        known = np.tile(known, 3)
    order = np.argsort(theirs, kind="stable")
    theirs, known = theirs[order], known[order]
    nearest = np.searchsorted((theirs[1:] + theirs[:-1]) / 2, ours)
    is_close = np.abs(theirs[nearest] - ours) <= min(rounding, _OF_THE_SPACING * spacing)
    return np.where(is_close, known[nearest], -1)


def on_the_sphere(latitude: NDArray[Any], longitude: NDArray[Any]) -> Floats:
    """Points whose distances are in degrees, where they are small."""
    north, east = (
        np.deg2rad(angles.astype(np.float64)).ravel() for angles in np.broadcast_arrays(latitude, longitude)
    )
    points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return np.asarray(np.rad2deg(points))


def degrees_apart(ours: Sequence[NDArray[Any]], theirs: Sequence[NDArray[Any]]) -> Floats:
    """Measure between latitudes and longitudes, cell by cell."""
    return np.asarray(np.linalg.norm(on_the_sphere(*ours) - on_the_sphere(*theirs), axis=1))


def same_places(ours: Sequence[NDArray[Any]], theirs: Sequence[NDArray[Any]]) -> bool:
    """For latitudes and longitudes, cell by cell. A cell without a position agrees with any."""
    if any(mine.shape != other.shape for mine, other in zip(ours, theirs, strict=True)):
        return False
    if all(np.array_equal(mine, other) for mine, other in zip(ours, theirs, strict=True)):
        return True
    return not (degrees_apart(ours, theirs) > _ROUNDED_DEGREES).any()


def nearest_cells(ours: Sequence[NDArray[Any]], theirs: Sequence[NDArray[Any]]) -> Ints:
    """For each of our cells, flattened, the one of theirs at its latitude and longitude, or -1."""
    from scipy.spatial import KDTree

    wanted, available = on_the_sphere(*ours), on_the_sphere(*theirs)
    has_position, known = np.isfinite(wanted).all(axis=1), np.flatnonzero(np.isfinite(available).all(axis=1))
    if not len(known):
        return np.full(len(wanted), -1)
    distances, nearest = KDTree(available[known]).query(wanted[has_position])
    found = np.full(len(wanted), -1)
    found[has_position] = np.where(
        distances <= _ROUNDED_DEGREES, known[np.minimum(nearest, len(known) - 1)], -1
    )
    return found
