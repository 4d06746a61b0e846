"""A description says when, where and of what a variable's values are, as one file holds them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.axes import CYCLES, Axes
from savi_spark.sources.grids.descriptions.calendars import plain
from savi_spark.sources.grids.descriptions.periods import Period
from savi_spark.sources.grids.descriptions.places import Places, Position, is_numbering
from savi_spark.sources.grids.descriptions.timing import Timing
from savi_spark.sources.grids.opening import Part
from savi_spark.support.arrays import Floats, Ints

if TYPE_CHECKING:
    import xarray as xr

# Files that each hold one place, or one value of a `by` column, lie along this dimension.
FILES = "file"
LATITUDE, LONGITUDE, LEVEL = "latitude", "longitude", "level"
_TIMES_SAMPLED, _SAMPLED_ALONG_A_DIMENSION = 3, 100


@dataclass(frozen=True, eq=False)
class Description:
    """`timing` is None for a variable that holds at all times, or that follows the calendar's `cycles`.

    `labels` has its value along each dimension that only the other files show, as with a file a level.
    """

    array: xr.DataArray
    axes: Axes
    part: Part
    timing: Timing | None = None
    period: Period = field(default_factory=Period)
    labels: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    # Whether the files differ in a `by` column, and not in their place alone.
    is_keyed: bool = False
    # Where a file's variable was split by lead, this tells the shares apart.
    share: str = ""
    # This many of the file's valid times lie before the start of its run, and are left out of `array`.
    times_before_start: int = 0

    @property
    def name(self) -> str:
        return f"{self.array.name!r} in {self.part.name}"

    @property
    def units(self) -> str | None:
        return str(self.array.attrs["units"]) if self.array.attrs.get("units") is not None else None

    @property
    def when(self) -> Timing:
        """Give the `timing` of a variable that is known to have one."""
        assert self.timing is not None
        return self.timing

    @property
    def time_dim(self) -> str | None:
        return self.timing.time_dim if self.timing else None

    @property
    def lead_dim(self) -> str | None:
        if self.timing is not None:
            return self.timing.lead_dim
        return self.axes.lead if self.axes.lead in self.array.dims else None

    @property
    def has_lead(self) -> bool:
        return self.timing is not None and self.timing.leads is not None

    @property
    def member_dim(self) -> str | None:
        return self.axes.member if self.axes.member in (*self.array.dims, *self.labels) else None

    @cached_property
    def cycles(self) -> dict[str, str]:
        """Map a climatology's coordinates to the cycles that they follow."""
        if self.timing is not None:
            return {}
        coordinates = (str(name) for name, coordinate in self.array.coords.items() if coordinate.ndim <= 1)
        return {name: CYCLES[name.lower()] for name in coordinates if name.lower() in CYCLES}

    @cached_property
    def other_dims(self) -> list[str]:
        in_cycles = [dim for name in self.cycles for dim in self.array[name].dims]
        special = self.time_dim, self.lead_dim, self.member_dim, *in_cycles
        return [dim for dim in map(str, (*self.labels, *self.array.dims)) if dim not in special]

    def raw(self, coordinate: str) -> NDArray[Any]:
        return np.atleast_1d(self.array[coordinate].values)

    def values_along(self, dim: str) -> NDArray[Any] | None:
        """Give a dimension's coordinate, or a scalar one's value, or None if there is no such coordinate."""
        if dim in self.labels:
            return self.labels[dim]
        return plain(self.raw(dim)) if dim in self.array.coords else None

    def role_of(self, dim: str) -> str | None:
        return next((role for role in (LATITUDE, LONGITUDE, LEVEL) if getattr(self.axes, role) == dim), None)

    def is_scalar(self, name: str | None) -> bool:
        return name in self.array.coords and self.array.coords.variables[name].ndim == 0

    @cached_property
    def places(self) -> Places | None:
        """Describe the stations or irregular cells. A single place has no dimension."""
        variables = self.array.coords.variables
        names = [name for name in (self.axes.latitude, self.axes.longitude) if name in variables]
        if any(name in self.other_dims or self.time_dim in variables[name].dims for name in names):
            return None
        along = {dim for name in names or filter(None, [self.axes.station]) for dim in variables[name].dims}
        sizes = {str(dim): size for dim, size in self.array.sizes.items() if dim in along}
        if not names and self.axes.station is None and FILES not in self.labels:
            return None
        dims = tuple(sizes) or (FILES,) * (FILES in self.labels)
        shape = tuple(sizes.values()) or (1,)

        def angles(name: str | None) -> NDArray[Any]:
            if name not in variables:
                return np.zeros(shape)
            return np.asarray(variables[name].to_base_variable().set_dims(sizes).values).reshape(shape)

        position = Position(angles(self.axes.latitude), angles(self.axes.longitude)) if names else None
        labels = self.values_along(dims[0]) if len(dims) == 1 else None
        are_names = self.is_keyed if dims == (FILES,) else labels is not None and not is_numbering(labels)
        return Places(dims, shape, position, self._ids(tuple(sizes)), labels, are_names)

    def _ids(self, dims: tuple[str, ...]) -> NDArray[Any] | None:
        name = self.axes.station
        if name is None or self.array[name].dims != dims:
            return None
        ids = plain(self.raw(name))
        is_declared = "cf_role" in self.array[name].attrs or name not in dims
        are_distinct = len(np.unique(ids)) == len(ids)
        return ids if are_distinct and (is_declared or not is_numbering(ids)) else None

    @property
    def horizontal_dims(self) -> list[str]:
        if self.places is not None:
            return list(self.places.dims)
        return [dim for dim in self.other_dims if self.role_of(dim) in (LATITUDE, LONGITUDE)]

    def sample(self) -> Floats:
        """Read a bounded sample of the first times, with a row for each lead."""
        return self._sampled(slice(_TIMES_SAMPLED), self.lead_dim)

    def sample_at(self, positions: Ints) -> Floats:
        """Read a bounded sample of the cells, with a row for each of these positions along the time."""
        return self._sampled(positions, self.time_dim)

    def _sampled(self, times: slice | Ints, row_dim: str | None) -> Floats:
        chosen: dict[str, slice | Ints] = {}
        for dim, size in self.array.sizes.items():
            if dim == self.time_dim:
                chosen[str(dim)] = times
            elif dim in self.horizontal_dims:
                chosen[str(dim)] = slice(None, None, -(-size // _SAMPLED_ALONG_A_DIMENSION) or 1)
            elif dim != self.lead_dim:
                chosen[str(dim)] = slice(1 if self.horizontal_dims else _SAMPLED_ALONG_A_DIMENSION)
        values = self.array.variable.to_base_variable().isel(chosen).load()
        rows = values.transpose(*filter(None, [row_dim]), ...).values.astype(np.float64)
        return np.asarray(rows.reshape(len(rows) if row_dim else 1, -1))
