"""The cells of a comparison are all those that any of its models has, whichever is listed first.

The variable that says most about its cells gives the dimensions their names. Another file's dimension stands
for one of them if --on pairs the two, or if it has the same name, or the same role, as `lat` and `latitude`
do. Its values are then added to those that are known. A model is simply missing at the cells that it lacks.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.decoding import plain_units
from savi_spark.sources.grids.descriptions.description import LATITUDE, LONGITUDE, Description
from savi_spark.sources.grids.descriptions.places import Places, all_places, indices_in
from savi_spark.support.arrays import Ints

_PASCALS = {"pa": 1, "hpa": 100}


class Dimension(NamedTuple):
    """This is one dimension of the cells. Its `values` are None if no file has a coordinate for it."""

    name: str
    size: int
    values: NDArray[Any] | None
    role: str | None  # This is LATITUDE, LONGITUDE or LEVEL, if it is one of those.

    @property
    def is_angle(self) -> bool:
        return self.role in (LATITUDE, LONGITUDE)

    def find_in(self, available: NDArray[Any]) -> Ints:
        assert self.values is not None
        return indices_in(self.values, available, degrees=self.is_angle, wraps=self.role == LONGITUDE)

    def with_values(self, more: NDArray[Any] | None) -> Dimension:
        """Add the values that it does not have yet."""
        if self.values is None or more is None:
            return self
        new = more[self._replace(values=more).find_in(self.values) < 0]
        if not len(new):
            return self
        return self._replace(values=np.append(self.values, new), size=self.size + len(new))


def dimension_of(files: Sequence[Description], dim: str) -> Dimension:
    """Describe one of a variable's dimensions, with the values of all its files."""
    first = next(stored for stored in files if dim in (*stored.array.dims, *stored.labels))
    dimension = Dimension(dim, first.array.sizes.get(dim, 1), first.values_along(dim), first.role_of(dim))
    for stored in files:
        dimension = dimension.with_values(stored.values_along(dim))
    return dimension


def pascals_of(stored: Description) -> int | None:
    """Give the size of the unit of a variable's levels, if they are pressures."""
    name = stored.axes.level
    units = stored.array[name].attrs.get("units") if name in stored.array.coords else None
    return _PASCALS.get(plain_units(str(units)) or "")


def in_hectopascals(stored: Description) -> Description:
    """Convert a variable's levels, if they are in pascals, so that they match those of other files."""
    name = str(stored.axes.level)
    if pascals_of(stored) != 1:
        return stored
    levels = (stored.array[name].variable / 100).to_base_variable()
    levels.attrs = stored.array[name].attrs | {"units": "hPa"}
    labels = {dim: label / 100 if dim == name else label for dim, label in stored.labels.items()}
    return replace(stored, array=stored.array.assign_coords({name: levels}), labels=labels)


@dataclass(frozen=True, eq=False)
class Cells:
    """The `horizontal` dimensions come last. `origin` is the variable that gave them their names.

    `models` has a file of each variable that the cells were taken from, and `renamed` the pairs of --on.
    """

    dimensions: tuple[Dimension, ...]
    horizontal: tuple[str, ...]
    places: Places | None
    origin: Description
    models: Sequence[Description]
    renamed: Mapping[str, str]
    smallest_mesh: int = 0  # This is the number of cells of the model that has fewest, on a curvilinear grid.

    @property
    def horizontal_dimensions(self) -> list[Dimension]:
        return [dimension for dimension in self.dimensions if dimension.name in self.horizontal]

    @property
    def horizontal_shape(self) -> tuple[int, ...]:
        return tuple(dimension.size for dimension in self.horizontal_dimensions)

    def counterpart(
        self, dimension: Dimension, stored: Description, *, or_scalar: bool = False
    ) -> str | None:
        """Name the variable's dimension, or else its scalar coordinate, that stands for one of ours."""
        by_role = getattr(stored.axes, dimension.role) if dimension.role else None
        names = self.renamed.get(dimension.name), dimension.name, by_role
        scalars = [name for name in names if or_scalar and stored.is_scalar(name)]
        dims = (*stored.other_dims, *(name for name in stored.cycles if name in stored.array.dims))
        return next((name for name in names if name in dims), next(iter(scalars), None))

    def only_value(self, dim: str, role: str | None) -> Dimension | None:
        """Give the value of a scalar coordinate on which all the models that have it agree."""
        found: Dimension | None = None
        for stored in self.models:
            name = getattr(stored.axes, role) if role else dim
            if stored.is_scalar(name) or (name in stored.array.coords and stored.array[name].size == 1):
                values = stored.values_along(name)
                found = found.with_values(values) if found else Dimension(dim, 1, values, role)
        return found if found and found.size == 1 else None

    def at_places_of(self, other: Cells) -> Cells:
        """Keep the levels and the like, and take the horizontal dimensions from other cells."""
        kept = [dimension for dimension in self.dimensions if dimension.name not in self.horizontal]
        return replace(other, dimensions=(*kept, *other.horizontal_dimensions), models=self.models)


def _rank(files: Sequence[Description]) -> tuple[int, int, bool, bool]:
    """Rank a variable by what it says of its cells: dimensions, mesh size, identifiers and positions."""
    stored, places = files[0], files[0].places
    dims = sum(stored.array.sizes.get(dim) != 1 for dim in stored.other_dims)
    if places is None or not places.dims:
        return dims, 0, False, False
    return dims, places.size * places.is_mesh, places.ids is not None, places.position is not None


def cells_of(variables: Sequence[Sequence[Description]], renamed: Mapping[str, str]) -> Cells:
    """Take the dimensions of the variable that has most, and of those in its file, with the values of all."""
    timed = [files for files in variables if files[0].timing] or variables
    widest = max(timed, key=_rank)
    origin = widest[0]
    dimensions: dict[str, Dimension] = {}
    for files in (
        widest,
        *(variable for variable in variables if any(each.part is origin.part for each in variable)),
    ):
        for dim in files[0].other_dims:
            dimensions.setdefault(dim, dimension_of(files, dim))
    horizontal = tuple(origin.horizontal_dims)
    cells = Cells((), horizontal, None, origin, [files[0] for files in variables], renamed)
    others = [stored for files in timed if files is not widest for stored in files]
    places = None
    if origin.places and origin.places.dims:
        places = all_places(
            [stored.places for stored in (*widest, *others) if stored.places and stored.places.dims]
        )
        if not places.is_mesh:
            places = replace(places, dims=horizontal)
            dimensions[horizontal[0]] = Dimension(horizontal[0], places.size, places.labels, None)
    for name, dimension in dimensions.items():
        for stored in () if places and name in horizontal else others:
            if theirs := cells.counterpart(dimension, stored):
                dimensions[name] = dimensions[name].with_values(stored.values_along(theirs))
    in_order = sorted(dimensions.values(), key=lambda dimension: dimension.name in horizontal)
    meshes = [model.places.size for model in cells.models if model.places and model.places.is_mesh]
    return replace(cells, dimensions=tuple(in_order), places=places, smallest_mesh=min(meshes, default=0))


def level_of(stored: Description) -> float | None:
    """Give a variable's single level, with pressures in hectopascals."""
    name = stored.axes.level
    if name is None or stored.array[name].size != 1 or stored.array[name].dtype.kind not in "iuf":
        return None
    return float(stored.raw(name)[0]) / (100 if pascals_of(stored) == 1 else 1)
