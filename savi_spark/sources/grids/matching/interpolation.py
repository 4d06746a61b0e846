"""Under --interpolate, a field is taken at the places of the outcomes.

The variable is placed on its own cells, and a `Regridding` has the `Weights` of the cells around each place.
They are worked out once for each pair of grids. A regular grid is searched along each of its two lines. On a
curvilinear grid, the quadrilateral that holds a place is sought among the nearest few, and the bilinear map
is inverted there. Scattered cells allow only the nearest one. Nothing is extrapolated, so a place outside the
grid is missing.

`Interpolated` applies the weights to each block. Directions are averaged as unit vectors.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.description import LATITUDE, LONGITUDE, Description
from savi_spark.sources.grids.descriptions.places import (
    NAME_THE_POSITION,
    Position,
    nearest_points,
    on_the_sphere,
    shown,
)
from savi_spark.sources.grids.fields import Block, GridColumn, Values, as_floats
from savi_spark.sources.grids.matching.cells import Cells, cells_of
from savi_spark.sources.grids.matching.placing import FIRST_CELL_AXIS
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import InputError, listed

NEAREST, BILINEAR = "nearest", "bilinear"
# A position in single precision can miss an edge by this many degrees, or this share of a cell.
_EDGE = 3e-5
# A grid goes round the globe if its seam is no more than this many times as wide as another gap.
_SEAM = 1.5
# This many of a mesh's nearest quadrilaterals are tried for each place, each with so many steps.
_CANDIDATES, _NEWTON_STEPS = 16, 8
# The spacing of scattered cells is the distance within which one has this many others.
_NEIGHBOURS = 8
_POLAR_LATITUDE = 85


class Weights(NamedTuple):
    """Each place has a row of `cells`, as flat indices, and of their `shares`, which are NaN outside."""

    cells: Ints
    shares: Floats

    @property
    def is_outside(self) -> Bools:
        return np.asarray(np.isnan(self.shares[:, 0]))

    def tidied(self) -> Weights:
        """Point each unused corner at a cell that counts, so that a gap in it cannot spoil the value."""
        heaviest = np.take_along_axis(self.cells, np.nan_to_num(self.shares).argmax(axis=1)[:, None], 1)
        cells = np.where(self.shares > 0, self.cells, heaviest)
        inside = cells[~self.is_outside]
        return Weights(
            np.where(self.is_outside[:, None], inside.flat[0] if inside.size else 0, cells), self.shares
        )


def _corner_shares(along: Floats, across: Floats) -> Floats:
    """Give the bilinear weights of four corners, for points that lie so far along and across a cell."""
    return np.column_stack(
        [(1 - along) * (1 - across), (1 - along) * across, along * (1 - across), along * across]
    )


def _unwrapped(longitudes: Floats) -> tuple[Floats, Ints]:
    """Put longitudes in one rising run, with their indices. A global one ends a whole turn after it began."""
    values, order = np.unique(longitudes % 360, return_index=True)
    gaps = np.diff(values, append=values[0] + 360)
    if len(gaps) > 2 and gaps.max() <= _SEAM * np.sort(gaps)[-2]:
        return np.append(values, values[0] + 360), np.append(order, order[0])
    first = (int(gaps.argmax()) + 1) % len(gaps)
    return np.append(values[first:], values[:first] + 360), np.roll(order, -first)


def _between(line: NDArray[Any], wanted: Floats, *, wraps: bool) -> tuple[Ints, Ints, Floats]:
    """Give the indices on either side of each wanted angle, and how far it lies towards the second."""
    if wraps:
        values, order = _unwrapped(line.astype(np.float64))
        wanted = wanted - 360 * np.floor((wanted - values[0] + _EDGE) / 360)
    else:
        values, order = np.unique(line.astype(np.float64), return_index=True)
    is_inside = (wanted >= values[0] - _EDGE) & (wanted <= values[-1] + _EDGE)
    index = np.interp(np.where(is_inside, wanted, values[0]), values, np.arange(len(values)))
    lower = np.floor(index).astype(np.int64)
    upper = np.minimum(lower + 1, len(values) - 1)
    return order[lower], order[upper], np.where(is_inside, index - lower, np.nan)


def regular_weights(lines: Position, at: Position, method: str, *, is_latitude_first: bool) -> Weights:
    """Weight the cells of a product of latitudes and longitudes, as xarray's `interp` does."""
    south, north, northward = _between(lines.latitude, at.latitude, wraps=False)
    west, east, eastward = _between(lines.longitude, at.longitude, wraps=True)
    row, column = (len(lines.longitude), 1) if is_latitude_first else (1, len(lines.latitude))
    if method == NEAREST:
        cells = np.where(northward > 0.5, north, south) * row + np.where(eastward > 0.5, east, west) * column
        return Weights(cells[:, None], 1 + 0 * (northward + eastward)[:, None])
    corners = [line * row + other * column for line in (south, north) for other in (west, east)]
    return Weights(np.column_stack(corners), _corner_shares(northward, eastward))


def scattered_weights(cells: Position, at: Position) -> Weights:
    """Take the nearest cell, unless it is further away than that cell's own neighbours."""
    points = on_the_sphere(*cells)
    distances, nearest = nearest_points(points, on_the_sphere(*at), 1)
    spacings = nearest_points(points, points[nearest[:, 0]], _NEIGHBOURS + 1)[0][:, -1:]
    reach = 0.75 * np.maximum(spacings, np.median(spacings)) + _EDGE
    return Weights(nearest, np.where(distances <= reach, 1.0, np.nan))


def _quadrilaterals(points: Floats, shape: tuple[int, ...]) -> Ints:
    """List the four corners of each cell of a mesh, and of the seam where it goes round the globe."""
    indices = np.arange(len(points)).reshape(shape)
    for axis in (0, 1):
        if shape[axis] > 3:
            first, before_last, last = (points[indices.take(end, axis)] for end in (0, -2, -1))
            seam, gap = (np.linalg.norm(edge - last, axis=1) for edge in (first, before_last))
            if (seam <= _SEAM * gap + _EDGE).mean() > 0.9:
                indices = np.concatenate([indices, indices.take([0], axis)], axis)
    corners = indices[:-1, :-1], indices[:-1, 1:], indices[1:, :-1], indices[1:, 1:]
    return np.column_stack([corner.ravel() for corner in corners])


def _in_plane(corners: Position, at: Position) -> NDArray[np.complex128]:
    """Lay each place's corners out around it: by latitude and longitude or, near a pole, as seen from it."""
    north, east = at.latitude[:, None], at.longitude[:, None]
    turned = (corners.longitude - east + 180) % 360 - 180
    from_pole = (90 - corners.latitude * np.sign(north)) * np.exp(1j * np.deg2rad(turned)) - (
        90 - np.abs(north)
    )
    return np.asarray(
        np.where(np.abs(north) > _POLAR_LATITUDE, from_pole, turned + 1j * (corners.latitude - north))
    )


def _inverse_bilinear(corners: NDArray[np.complex128]) -> Floats:
    """Find by Newton's method the corners' shares at the origin. They are NaN if it lies outside."""
    first, second, third, fourth = corners.T
    twist = first - second - third + fourth
    along, across = np.full((2, len(first)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            miss = (_corner_shares(along, across) * corners).sum(axis=1)
            by_along, by_across = third - first + twist * across, second - first + twist * along
            area = (by_along.conj() * by_across).imag
            along, across = (
                along - (miss.conj() * by_across).imag / area,
                across - (by_along.conj() * miss).imag / area,
            )
        is_inside = (np.maximum(np.abs(along - 0.5), np.abs(across - 0.5)) <= 0.5 + _EDGE) & (
            np.abs(miss) < _EDGE
        )
    shares = _corner_shares(np.round(along, 12).clip(0, 1), np.round(across, 12).clip(0, 1))
    return np.where(is_inside[:, None], shares, np.nan)


def mesh_weights(mesh: Position, at: Position, method: str) -> Weights:
    """Weight the cells of a curvilinear grid. A place is inside if four neighbouring cells surround it."""
    points, places = on_the_sphere(*mesh), on_the_sphere(*at)
    latitude, longitude = (angles.astype(np.float64).ravel() for angles in mesh)
    quadrilaterals = _quadrilaterals(points, mesh.latitude.shape)
    weights = Weights(np.zeros((len(places), 4), np.int64), np.full((len(places), 4), np.nan))
    for candidates in nearest_points(points[quadrilaterals].mean(axis=1), places, _CANDIDATES)[1].T:
        left = np.flatnonzero(weights.is_outside)
        corners = weights.cells[left] = quadrilaterals[candidates[left]]
        unplaced = Position(at.latitude[left], at.longitude[left])
        weights.shares[left] = _inverse_bilinear(
            _in_plane(Position(latitude[corners], longitude[corners]), unplaced)
        )
    if method == BILINEAR:
        return weights
    return Weights(nearest_points(points, places, 1)[1], np.where(weights.is_outside, np.nan, 1.0)[:, None])


@dataclass(frozen=True, eq=False)
class Interpolated:
    """This column is another one, taken at other places.

    The inner column's horizontal axes, from `first_axis` on, are replaced by axes of the shape `target`. Only
    the `window` of its cells is read, and the `weights` count cells within that.
    """

    column: GridColumn
    first_axis: int
    window: Block
    target: tuple[int, ...]
    weights: Weights
    is_direction: bool

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.column.dtype if self.weights.cells.shape[1] == 1 else np.dtype(np.float64)

    @property
    def varies(self) -> frozenset[int]:
        members_from, first = self.first_axis + len(self.window), self.first_axis
        members = {first + len(self.target) for axis in self.column.varies if axis >= members_from}
        outer = {axis for axis in self.column.varies if axis < first}
        return frozenset({*outer, *range(first, first + len(self.target)), *members})

    def _at_corner(self, array: NDArray[Any], corner: int) -> NDArray[Any]:
        """Pick each place's value at one of its corners, from an array that covers the window."""
        first, stop = self.first_axis, self.first_axis + len(self.window)
        outer, members = array.shape[:first], array.shape[stop:]
        whole = np.broadcast_to(array, (*outer, *(span.stop - span.start for span in self.window), *members))
        taken = whole.reshape(*outer, -1, *members).take(self.weights.cells[:, corner], axis=first)
        return taken.reshape(*outer, *self.target, *members)

    def read(self, block: Block) -> Values:
        values = self.column.read((*block[: self.first_axis], *self.window))
        members = [1] * (values.array.ndim - self.first_axis - len(self.window))
        shares = self.weights.shares.T.reshape(-1, *[1] * self.first_axis, *self.target, *members)
        if len(shares) == 1:
            absent = False if values.absent is None else self._at_corner(values.absent, 0)
            return Values(self._at_corner(values.array, 0), np.isnan(shares[0]) | absent)
        array = as_floats(values)
        corners = (self._at_corner(array, corner) for corner in range(len(shares)))
        if self.is_direction:
            corners = (np.exp(1j * np.deg2rad(corner.astype(np.float64))) for corner in corners)
        mean = np.asarray(sum(share * corner for share, corner in zip(shares, corners, strict=True)))
        return Values(np.angle(mean, deg=True) % 360 if self.is_direction else mean)


def _lines(cells: Cells) -> Position | None:
    """Give the latitudes and the longitudes of a regular grid."""
    values = {dimension.role: dimension.values for dimension in cells.horizontal_dimensions}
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
        """Wrap a column, so that it reads only the box of cells that the weights need."""
        first_axis = FIRST_CELL_AXIS + len(self.target.dimensions) - len(self.target.horizontal)
        weights = self.weights.tidied()
        indices = np.unravel_index(weights.cells, self.cells.horizontal_shape)
        window = tuple(slice(int(along.min()), int(along.max()) + 1) for along in indices)
        in_window = [along - span.start for along, span in zip(indices, window, strict=True)]
        cells = np.asarray(np.ravel_multi_index(in_window, [span.stop - span.start for span in window]))
        target = self.target.horizontal_shape
        return Interpolated(column, first_axis, window, target, Weights(cells, weights.shares), is_direction)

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

    def of(self, files: Sequence[Description], target: Cells, method: str) -> Regridding | None:
        """Give None for a variable that is the same everywhere, or is at the target's own stations."""
        stored = files[0]
        at = Position(*(angles.astype(np.float64).ravel() for angles in _position(target)))
        if not stored.horizontal_dims:
            return None
        cells = target.at_places_of(cells_of([files], target.renamed))
        if cells.places and target.places and not cells.places.is_mesh and _are_same_stations(cells, target):
            return None
        source = _lines(cells) or _position(cells)
        digest = hashlib.sha256(repr([method, cells.horizontal_shape, _is_latitude_first(cells)]).encode())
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
    """Tell whether stations are the target's: some share an identifier or, lacking those, all are found."""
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
