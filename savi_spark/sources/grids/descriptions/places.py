"""One file's coordinates and places are found among another's, by value. Nothing is interpolated here.

A regular grid is a product of latitudes and longitudes, so each dimension is matched alone, by `indices_in`.
That allows for coordinates that were rounded or stored in single precision, and for longitudes that differ by
whole turns. Stations and the cells of irregular grids are `Places`. They are matched by identifier if both
sides have one, and otherwise by their position on the sphere.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.folding.arrow_values import spelled
from savi_spark.support.arrays import Floats, Ints

NO_REGRIDDING = (
    "savi does not regrid unless asked: pass --interpolate bilinear or nearest, or put them on one grid "
    "first, as with xESMF, xarray-regrid or CDO."
)
NAME_THE_POSITION = "If two coordinates give the position in degrees, pass --on lat=NAME,lon=NAME."
# Degrees that are rounded to two decimals still match, if that is far less than the grid's spacing.
_ROUNDED_DEGREES, _OF_THE_SPACING = 0.006, 0.1
_SINGLE_PRECISION = 4 * float(np.finfo(np.float32).eps)
# A station and the cell that stands for it are at most this far apart.
NEARBY_DEGREES = 1.0


def shown(values: NDArray[Any]) -> str:
    """Spell the first two values and the last, for a message."""
    texts = [
        spelled(float(f"{value:.7g}") if isinstance(value, float) else value)
        for value in values.ravel()[[0, 1 % values.size, -1]].tolist()
    ]
    return ", ".join(texts[: values.size]) if values.size <= 3 else f"{texts[0]}, {texts[1]} ... {texts[2]}"


def exact_indices_in(wanted: NDArray[Any], available: NDArray[Any]) -> Ints:
    """Give the index of each wanted value among those available, or -1 where it is absent."""
    if not available.size:
        return np.full(wanted.shape, -1)
    order = np.argsort(available, kind="stable")
    nearest = order[np.minimum(np.searchsorted(available, wanted, sorter=order), len(available) - 1)]
    return np.where(available[nearest] == wanted, nearest, -1)


def indices_in(
    wanted: NDArray[Any], available: NDArray[Any], *, degrees: bool = False, wraps: bool = False
) -> Ints:
    """Find values as `exact_indices_in` does, but let numbers differ by rounding.

    The allowance is that of single precision or, for `degrees`, of two decimals. It is never more than a
    tenth of the values' spacing. With `wraps`, values may also differ by whole turns.
    """
    if (
        wanted.shape == available.shape
        and wanted.dtype.kind == available.dtype.kind
        and (wanted == available).all()
    ):
        return np.arange(len(available))
    if wanted.dtype.kind not in "iuf" or available.dtype.kind not in "iuf":
        same_kind = wanted.dtype.kind == available.dtype.kind
        return (
            exact_indices_in(wanted, available)
            if same_kind
            else exact_indices_in(wanted.astype(str), available.astype(str))
        )
    if not available.size or not (wraps or "f" in (wanted.dtype.kind, available.dtype.kind)):
        return exact_indices_in(wanted, available)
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
    """Give points in three dimensions, scaled so that small distances between them are in degrees."""
    north, east = (
        np.deg2rad(angles.astype(np.float64)).ravel() for angles in np.broadcast_arrays(latitude, longitude)
    )
    points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return np.asarray(np.rad2deg(points))


def degrees_apart(ours: Sequence[NDArray[Any]], theirs: Sequence[NDArray[Any]]) -> Floats:
    """Give the distance between each pair of places. Each side is its latitudes and its longitudes."""
    return np.asarray(np.linalg.norm(on_the_sphere(*ours) - on_the_sphere(*theirs), axis=1))


def same_places(ours: Sequence[NDArray[Any]], theirs: Sequence[NDArray[Any]]) -> bool:
    """Tell whether two sets of positions agree, in order. A cell without a position agrees with any."""
    if any(mine.shape != other.shape for mine, other in zip(ours, theirs, strict=True)):
        return False
    if all(np.array_equal(mine, other) for mine, other in zip(ours, theirs, strict=True)):
        return True
    return not (degrees_apart(ours, theirs) > _ROUNDED_DEGREES).any()


def nearest_points(points: Floats, wanted: Floats, count: int) -> tuple[Floats, Ints]:
    """Give the distances from each wanted point to its nearest few `points`, and the indices of those.

    All are `on_the_sphere`. The distances are NaN for a wanted point that has no position.
    """
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    ranks = list(range(1, min(count, len(known)) + 1))
    distances, nearest = KDTree(points[known]).query(np.nan_to_num(wanted), ranks)
    return np.where(np.isfinite(wanted[:, :1]), distances, np.nan), known[nearest]


def _cells_at(ours: Position, theirs: Position) -> Ints:
    """Give the flat index of their cell at the position of each of ours, or -1 if they have none there."""
    wanted, available = on_the_sphere(*ours), on_the_sphere(*theirs)
    if not np.isfinite(available).all(axis=1).any():
        return np.full(len(wanted), -1)
    distances, nearest = nearest_points(available, wanted, 1)
    return np.where(distances <= _ROUNDED_DEGREES, nearest, -1).ravel()


class Position(NamedTuple):
    latitude: NDArray[Any]
    longitude: NDArray[Any]


def is_numbering(labels: NDArray[Any]) -> bool:
    """Tell whether labels only count the places, from 0 or from 1, and so identify nothing."""
    if labels.dtype.kind not in "iuf" or not labels.size:
        return False
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


@dataclass(frozen=True, eq=False)
class Places:
    """Places are stations or cells that are not a product of latitudes and longitudes.

    They lie along one dimension, or two for a mesh, or none if there is a single place. `ids` are the
    stations' identifiers. `labels` are the values of a single dimension's coordinate, or, where each file
    holds one place, the scalar coordinates that tell the files apart.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    position: Position | None = None
    ids: NDArray[Any] | None = None
    labels: NDArray[Any] | None = None
    # This is true if the labels say more than the positions do, as a mere numbering does not.
    labels_are_names: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_mesh(self) -> bool:
        return len(self.dims) > 1

    def names(self, other: Places) -> tuple[NDArray[Any], NDArray[Any]] | None:
        """Give what identifies our places and the other's, if both have the same kind of identifier."""
        if self.ids is not None and other.ids is not None:
            are_alike = (self.ids.dtype.kind == "U") == (other.ids.dtype.kind == "U")
            shares_any = bool((indices_in(self.ids, other.ids) >= 0).any())
            if shares_any or (are_alike and (self.position is None or other.position is None)):
                return self.ids, other.ids
        if self.labels is None or other.labels is None or self.dims != other.dims:
            return None
        has_positions = self.position is not None and other.position is not None
        if has_positions and not (self.labels_are_names and other.labels_are_names):
            return None
        return self.labels, other.labels

    def find_in(self, other: Places) -> Ints | None:
        """Give the flat index of each of our places among the other's, or -1.

        Give None if they have neither identifiers nor positions in common to match them by.
        """
        if names := self.names(other):
            found, is_unnamed = indices_in(*names), np.isin(names[0].astype(str), ["", "nan"])
            if is_unnamed.any() and self.position and other.position:
                found[is_unnamed] = _cells_at(self.position, other.position)[is_unnamed]
            return found
        if self.position is None or other.position is None:
            return None
        if same_places(self.position, other.position):
            return np.arange(self.size)
        found = _cells_at(self.position, other.position)
        # Stations that are numbered alike may carry the positions of their nearest cells.
        if self.labels is not None and other.labels is not None and np.array_equal(self.labels, other.labels):
            is_close = (degrees_apart(self.position, other.position) <= NEARBY_DEGREES).all()
            if is_close and ((found < 0) | (found == np.arange(self.size))).all():
                return np.arange(self.size)
        return found


def _extended(ours: NDArray[Any] | None, theirs: NDArray[Any] | None, new: Ints) -> NDArray[Any] | None:
    """Append their values at the `new` places to ours, or blanks if they have no such values."""
    if ours is None:
        return None
    if theirs is None:
        return np.append(ours, np.full(len(new), "" if ours.dtype.kind == "U" else np.nan))
    return np.append(ours, theirs.ravel()[new])


def _joined(ours: Places, theirs: Places) -> Places:
    """Add those of their places that ours lack."""
    found = theirs.find_in(ours)
    if found is None or (found >= 0).all():
        return ours
    new = np.flatnonzero(found < 0)
    position = None
    if ours.position is not None:
        angles = zip(ours.position, theirs.position or (None, None), strict=True)
        position = Position(*(np.asarray(_extended(mine, other, new)) for mine, other in angles))
    size = ours.size + len(new)
    labels = _extended(ours.labels, theirs.labels if ours.dims == theirs.dims else None, new)
    if ours.labels is not None and is_numbering(ours.labels) and (ours.ids is not None or position):
        labels = ours.labels[0] + np.arange(size, dtype=ours.labels.dtype)
    return Places(
        ours.dims, (size,), position, _extended(ours.ids, theirs.ids, new), labels, ours.labels_are_names
    )


def all_places(of_files: Sequence[Places]) -> Places:
    """Join the places of many files. Stations come and go, but of meshes the largest stands for all."""
    if meshes := [places for places in of_files if places.is_mesh]:
        return max(meshes, key=lambda mesh: mesh.size)
    best_known, *rest = sorted(of_files, key=lambda places: (places.ids is None, places.position is None))
    for places in rest:
        best_known = _joined(best_known, places)
    return best_known
