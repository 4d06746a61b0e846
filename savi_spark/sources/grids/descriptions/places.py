"""Stations and the cells of irregular grids are known by their identifiers and their positions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.coordinates import (
    degrees_apart,
    nearest_cells,
    positions,
    same_places,
)
from savi_spark.support.arrays import Ints

# A station and the cell that stands for it are at most this far apart.
NEARBY_DEGREES = 1.0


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
    """These places are not a product of latitudes and longitudes. Those of a mesh have two dimensions.

    `labels` are the values of a single dimension's own coordinate, or the names of the files.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    position: Position | None = None
    ids: NDArray[Any] | None = None
    labels: NDArray[Any] | None = None
    # Whether the labels say more than the positions do, as a mere numbering does not.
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
            shares_any = bool((positions(self.ids, other.ids) >= 0).any())
            if shares_any or (are_alike and (self.position is None or other.position is None)):
                return self.ids, other.ids
        if self.labels is None or other.labels is None or self.dims != other.dims:
            return None
        has_positions = self.position is not None and other.position is not None
        if has_positions and not (self.labels_are_names and other.labels_are_names):
            return None
        return self.labels, other.labels

    def find_in(self, other: Places) -> Ints | None:
        """Give the flat index of each of our places among the other's, or -1. None if nothing tells."""
        if names := self.names(other):
            found, is_unnamed = positions(*names), np.isin(names[0].astype(str), ["", "nan"])
            if is_unnamed.any() and self.position and other.position:
                found[is_unnamed] = nearest_cells(self.position, other.position)[is_unnamed]
            return found
        if self.position is None or other.position is None:
            return None
        if same_places(self.position, other.position):
            return np.arange(self.size)
        found = nearest_cells(self.position, other.position)
        # Stations that are numbered alike may carry the positions of their nearest cells.
        if self.labels is not None and other.labels is not None and np.array_equal(self.labels, other.labels):
            is_close = (degrees_apart(self.position, other.position) <= NEARBY_DEGREES).all()
            if is_close and ((found < 0) | (found == np.arange(self.size))).all():
                return np.arange(self.size)
        return found


def _extended(ours: NDArray[Any] | None, theirs: NDArray[Any] | None, new: Ints) -> NDArray[Any] | None:
    if ours is None:
        return None
    if theirs is None:
        return np.append(ours, np.full(len(new), "" if ours.dtype.kind == "U" else np.nan))
    return np.append(ours, theirs.ravel()[new])


def _joined(ours: Places, theirs: Places) -> Places:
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


def all_places(every: Sequence[Places]) -> Places:
    """Join the places of many files. Stations come and go, but of meshes the largest stands for all."""
    if meshes := [places for places in every if places.is_mesh]:
        return max(meshes, key=lambda mesh: mesh.size)
    best_known, *rest = sorted(every, key=lambda places: (places.ids is None, places.position is None))
    for places in rest:
        best_known = _joined(best_known, places)
    return best_known
