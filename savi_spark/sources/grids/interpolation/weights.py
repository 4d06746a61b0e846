"""A field is taken at other places by weights that are worked out once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.coordinates import on_the_sphere
from savi_spark.sources.grids.descriptions.places import Position
from savi_spark.sources.grids.fields import Block, GridColumn, Values, as_floats
from savi_spark.support.arrays import Bools, Floats, Ints

NEAREST, BILINEAR = "nearest", "bilinear"
# A position in single precision can miss an edge by this many degrees, or this share of a cell.
_EDGE = 3e-5
# A grid goes round the globe if its seam is no more than this many times as wide as another gap.
_SEAM = 1.5
_CANDIDATES, _NEWTON_STEPS, _NEIGHBOURS = 16, 8, 8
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


def _nearest(cells: Floats, places: Floats, count: int) -> tuple[Floats, Ints]:
    """Find the distances to the nearest cells of each place, on the sphere, and those cells."""
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(cells).all(axis=1))
    ranks = list(range(1, min(count, len(known)) + 1))
    distances, nearest = KDTree(cells[known]).query(np.nan_to_num(places), ranks)
    return np.where(np.isfinite(places[:, :1]), distances, np.nan), known[nearest]


def scattered_weights(cells: Position, at: Position) -> Weights:
    """Take the nearest cell, unless it is further away than that cell's own neighbours."""
    points = on_the_sphere(*cells)
    distances, nearest = _nearest(points, on_the_sphere(*at), 1)
    spacings = _nearest(points, points[nearest[:, 0]], _NEIGHBOURS + 1)[0][:, -1:]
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
    for candidates in _nearest(points[quadrilaterals].mean(axis=1), places, _CANDIDATES)[1].T:
        left = np.flatnonzero(weights.is_outside)
        corners = weights.cells[left] = quadrilaterals[candidates[left]]
        unplaced = Position(at.latitude[left], at.longitude[left])
        weights.shares[left] = _inverse_bilinear(
            _in_plane(Position(latitude[corners], longitude[corners]), unplaced)
        )
    if method == BILINEAR:
        return weights
    return Weights(_nearest(points, places, 1)[1], np.where(weights.is_outside, np.nan, 1.0)[:, None])


@dataclass(frozen=True, eq=False)
class Interpolated:
    """The column's own horizontal axes, from `first_axis` on, are replaced by those of the shape `target`.

    Only the `window` of its cells is read, and the `weights` count within that.
    """

    column: GridColumn
    first_axis: int
    window: Block
    target: tuple[int, ...]
    weights: Weights
    is_direction: bool

    @classmethod
    def of(
        cls,
        column: GridColumn,
        weights: Weights,
        first_axis: int,
        shapes: tuple[tuple[int, ...], tuple[int, ...]],
        *,
        is_direction: bool = False,
    ) -> Interpolated:
        """`shapes` are those of the column's own horizontal axes, and of the target's."""
        source, target = shapes
        weights = weights.tidied()
        indices = np.unravel_index(weights.cells, source)
        window = tuple(slice(int(along.min()), int(along.max()) + 1) for along in indices)
        within = [along - span.start for along, span in zip(indices, window, strict=True)]
        cells = np.ravel_multi_index(within, [span.stop - span.start for span in window])
        return cls(
            column, first_axis, window, target, weights._replace(cells=np.asarray(cells)), is_direction
        )

    @property
    def cells_read(self) -> int:
        return math.prod(span.stop - span.start for span in self.window)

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
        if not self.is_direction:
            return Values(np.asarray(sum(share * corner for share, corner in zip(shares, corners, strict=True))))
        arrows = (np.exp(1j * np.deg2rad(corner.astype(np.float64))) for corner in corners)
        mean = sum(share * arrow for share, arrow in zip(shares, arrows, strict=True))
        return Values(np.asarray(np.angle(mean, deg=True) % 360))
