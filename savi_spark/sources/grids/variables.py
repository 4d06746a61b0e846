"""A variable as one file holds it, with its axes recognised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.axes import Axes, Stated, find_axes
from savi_spark.sources.grids.calendars import plain
from savi_spark.sources.grids.opening import Part
from savi_spark.support.errors import InputError, nearest

if TYPE_CHECKING:
    import xarray as xr

# Files that each hold one place, or one value of a `by` column, lie along this dimension.
FILES = "file"


@dataclass(frozen=True, eq=False)
class StoredVariable:
    """`labels` has its value along each dimension that only the other files show, as with a file a level."""

    array: xr.DataArray
    axes: Axes
    part: Part
    labels: dict[str, NDArray[Any]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return f"{self.array.name!r} in {self.part.name}"

    @property
    def units(self) -> str | None:
        return str(self.array.attrs["units"]) if self.array.attrs.get("units") is not None else None

    def dim_of(self, coordinate: str | None) -> str | None:
        dims = self.array[coordinate].dims if coordinate else ()
        return str(dims[0]) if len(dims) == 1 else None

    @property
    def time_dim(self) -> str | None:
        return self.dim_of(self.axes.time)

    @property
    def lead_dim(self) -> str | None:
        dim = self.dim_of(self.axes.lead)
        return None if dim == self.time_dim else dim

    @property
    def member_dim(self) -> str | None:
        return self.axes.member if self.axes.member in (*self.array.dims, *self.labels) else None

    @property
    def other_dims(self) -> list[str]:
        special = self.time_dim, self.lead_dim, self.member_dim
        return [dim for dim in map(str, (*self.labels, *self.array.dims)) if dim not in special]

    def raw(self, coordinate: str) -> NDArray[Any]:
        return np.atleast_1d(self.array[coordinate].values)

    def values_along(self, dim: str) -> NDArray[Any] | None:
        """None for a dimension without a coordinate."""
        if dim in self.labels:
            return self.labels[dim]
        return plain(self.raw(dim)) if dim in self.array.coords else None

    def role_of(self, dim: str) -> str | None:
        roles = {role: getattr(self.axes, role) for role in ("latitude", "longitude", "level")}
        return next((role for role, name in roles.items() if name == dim), None)


def _scalars(stored: StoredVariable) -> dict[str, Any]:
    special = stored.axes.time, stored.axes.lead, stored.axes.valid_time, *stored.axes.starts
    return {
        str(name): plain(np.atleast_1d(own.values))[0]
        for name, own in stored.array.coords.items()
        if own.ndim == 0 and name not in special
    }


def _label_files(every: list[StoredVariable], keys: Sequence[str]) -> None:
    """A scalar coordinate that differs between files tells them apart, if it is known what it stands for."""
    scalars = [_scalars(stored) for stored in every]
    shared = [name for name in scalars[0] if all(name in own for own in scalars)]
    differing = [name for name in shared if len({str(own[name]) for own in scalars}) > 1]
    for stored, own in zip(every, scalars, strict=True):
        axes = stored.axes
        stored.labels.update(
            {name: np.array([own[name]]) for name in (axes.level, axes.member) if name in differing}
        )
        places = [
            name
            for name in differing
            if name in (axes.latitude, axes.longitude, *keys) and name not in stored.labels
        ]
        if places:
            stored.labels[FILES] = np.array([" ".join(str(own[name]) for name in places)])


class GridSource:
    """The parts of one grid."""

    def __init__(self, parts: list[Part], stated: Stated, keys: Sequence[str]) -> None:
        self.parts, self._stated, self._keys = parts, stated, keys
        self._axes: dict[str, Axes] = {}

    def has(self, name: str) -> bool:
        return any(name in part.dataset.variables or name in part.dataset.dims for part in self.parts)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(str(name) for part in self.parts for name in part.dataset.variables))

    def _axes_of(self, array: xr.DataArray) -> Axes:
        """A file a run has the same axes a thousand times over."""
        key = repr(
            [
                array.dims,
                *((name, own.dims, own.dtype, own.attrs) for name, own in array.coords.variables.items()),
            ]
        )
        if key not in self._axes:
            self._axes[key] = find_axes(array, self._stated)
        return self._axes[key]

    def variable(self, name: str, choice: tuple[str, str] | None = None) -> list[StoredVariable]:
        """From each part that has it. `choice` is a coordinate, and the one value of it to keep."""
        every = []
        for part in self.parts:
            if name not in part.dataset.variables and name not in part.dataset.dims:
                continue
            array = part.dataset[name]
            if choice is not None:
                dim, value = choice
                values = plain(np.atleast_1d(array[dim].values)).astype(str).tolist()
                if value not in values:
                    continue
                array = array.isel({dim: values.index(value)}) if dim in array.dims else array
                array = array.drop_vars(dim, errors="ignore")
            every.append(StoredVariable(array, self._axes_of(array), part))
        if not every:
            raise InputError(
                f"The grid has no variable or coordinate {name!r}. {nearest(name, self.names)} That grid is "
                f"{self.parts[0].name}."
            )
        _label_files(every, self._keys)
        return every
