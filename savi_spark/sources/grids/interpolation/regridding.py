"""Under --interpolate, a variable stays on its own cells, and has weights for the outcome's places."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.sources.grids.descriptions.coordinates import NAME_THE_POSITION, shown
from savi_spark.sources.grids.descriptions.description import LATITUDE, LONGITUDE, Description
from savi_spark.sources.grids.descriptions.places import Position
from savi_spark.sources.grids.fields import GridColumn
from savi_spark.sources.grids.interpolation.weights import (
    BILINEAR,
    Interpolated,
    Weights,
    mesh_weights,
    regular_weights,
    scattered_weights,
)
from savi_spark.sources.grids.matching.cells import Cells, cells_of
from savi_spark.sources.grids.matching.domain import FIRST_CELL_AXIS
from savi_spark.support.errors import InputError, listed


def _horizontal_shape(cells: Cells) -> tuple[int, ...]:
    return tuple(dimension.size for dimension in cells.dimensions if dimension.name in cells.horizontal)


def _lines(cells: Cells) -> Position | None:
    """Give the latitudes and the longitudes of a regular grid."""
    values = {dimension.role: dimension.values for dimension in cells.dimensions if dimension.name in cells.horizontal}
    latitude, longitude = values.get(LATITUDE), values.get(LONGITUDE)
    return None if latitude is None or longitude is None else Position(latitude, longitude)


def _is_latitude_first(cells: Cells) -> bool:
    return cells.dimensions[-1].role == LONGITUDE


def _position(cells: Cells) -> Position:
    """Give the position of every cell, in the shape of the horizontal dimensions."""
    origin = cells.origin
    if lines := _lines(cells):
        return Position(*np.meshgrid(*lines, indexing="ij" if _is_latitude_first(cells) else "xy"))
    if cells.places and cells.places.position and origin.axes.latitude and origin.axes.longitude:
        return cells.places.position
    raise InputError(
        f"--interpolate needs a latitude and a longitude for each place of {origin.name}, which has: "
        f"{listed(origin.array.coords)}. Give it both, with the units degrees_north and degrees_east. "
        f"{NAME_THE_POSITION}"
    )


class Regridding(NamedTuple):
    """A regridding takes columns on a variable's own `cells` to the `target`."""

    cells: Cells
    target: Cells
    weights: Weights

    def __call__(self, column: GridColumn, *, is_direction: bool = False) -> Interpolated:
        first_axis = FIRST_CELL_AXIS + len(self.target.dimensions) - len(self.target.horizontal)
        shapes = _horizontal_shape(self.cells), _horizontal_shape(self.target)
        return Interpolated.of(column, self.weights, first_axis, shapes, is_direction=is_direction)

    @property
    def first_outside(self) -> str:
        """Name the first place that lies outside the grid."""
        index, places = int(self.weights.is_outside.argmax()), self.target.places
        north, east = (angles.ravel()[index] for angles in _position(self.target))
        name = f"{places.ids[index]} at " if places and places.ids is not None else ""
        return f"{name}latitude {north:g}, longitude {east:g}"


class Regridder:
    """A regridder works out the weights between two grids once, however many variables lie on them."""

    def __init__(self) -> None:
        self._known: dict[str, Weights] = {}

    def of(self, every: Sequence[Description], target: Cells, method: str) -> Regridding | None:
        """Give None for a variable that is the same everywhere, or is at the target's own stations."""
        stored = every[0]
        at = Position(*(angles.astype(np.float64).ravel() for angles in _position(target)))
        if not stored.horizontal_dims:
            return None
        cells = target.at_places_of(cells_of([every], target.renamed))
        if cells.places and target.places and not cells.places.is_mesh and _are_same_stations(cells, target):
            return None
        source = _lines(cells) or _position(cells)
        digest = hashlib.sha256(repr([method, _horizontal_shape(cells), _is_latitude_first(cells)]).encode())
        for angles in (*source, *at):
            digest.update(np.ascontiguousarray(angles).tobytes())
        if (key := digest.hexdigest()) not in self._known:
            self._known[key] = _weights(cells, at, method)
        if self._known[key].is_outside.all():
            raise InputError(
                f"Every place of the outcomes is outside the grid of {stored.name}, whose latitudes are "
                f"{shown(np.unique(source.latitude))} and longitudes {shown(np.unique(source.longitude))}. "
                f"Theirs are {shown(np.unique(at.latitude))} and {shown(np.unique(at.longitude))}.\nCheck "
                "that both are in degrees, and that latitude and longitude are not swapped."
            )
        return Regridding(cells, target, self._known[key])


def _are_same_stations(cells: Cells, target: Cells) -> bool:
    assert cells.places is not None and target.places is not None
    found = target.places.find_in(cells.places)
    if found is None:
        return False
    are_named = cells.places.ids is not None and target.places.ids is not None
    return bool((found >= 0).any() if are_named else (found >= 0).all())


def _weights(cells: Cells, at: Position, method: str) -> Weights:
    if lines := _lines(cells):
        return regular_weights(lines, at, method, is_latitude_first=_is_latitude_first(cells))
    position = _position(cells)
    if position.latitude.ndim == 2 and min(position.latitude.shape) > 1:
        return mesh_weights(position, at, method)
    if method == BILINEAR:
        raise InputError(
            f"The cells of {cells.origin.name} are neither a regular nor a curvilinear grid, so only the "
            "nearest can be taken. Pass --interpolate nearest."
        )
    return scattered_weights(position, at)
