"""A description says when, where and of what a variable's values are, as one file holds them.

A `GridSource` has the opened `Part`s of one source, and describes a variable in each that has it. An archive
may be split into files by run, lead, level, member or station, so the later steps always work on the list of
a variable's descriptions. What tells its files apart is often only a scalar coordinate. Each file is then
labelled with its value, as if it lay along a dimension of length 1.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.formats.missing_codes import nan_for_codes
from savi_spark.sources.grids.descriptions.axes import CYCLES, Axes, Stated, find_axes, is_time
from savi_spark.sources.grids.descriptions.calendars import plain
from savi_spark.sources.grids.descriptions.places import Places, Position, is_numbering
from savi_spark.sources.grids.descriptions.timing import (
    Period,
    TimeIs,
    Timing,
    as_climatology,
    as_runs,
    by_dates,
    declared_time,
    from_the_start,
    period_covered,
    read_timing,
)
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.errors import InputError, nearest
from savi_spark.support.locations import File, scrubbed
from savi_spark.support.notices import Notice

if TYPE_CHECKING:
    import xarray as xr

# Files that each hold one place, or one value of a `by` column, lie along this dimension.
FILES = "file"
LATITUDE, LONGITUDE, LEVEL = "latitude", "longitude", "level"
_TIMES_SAMPLED, _SAMPLED_ALONG_A_DIMENSION = 3, 100


@dataclass(frozen=True, eq=False)
class Part:
    """A part is an opened file, Zarr store or Dataset. Its `files` were listed before it was opened."""

    dataset: xr.Dataset
    location: str | None
    files: list[File]
    table: str | None = None  # This names the table of stations that the Dataset was made from.
    is_relative: bool = False  # This is true if the source was given as a relative path.

    @property
    def name(self) -> str:
        """Name the part for a message, by a relative path if the user gave one."""
        name = self.table or ("the Dataset" if self.location is None else scrubbed(self.location))
        if not (self.is_relative and os.path.isabs(name)):
            return name
        folder, last = os.path.split(name)
        return os.path.normpath(os.path.join(os.path.relpath(folder), last))

    def has(self, name: str) -> bool:
        return name in self.dataset.variables or name in self.dataset.dims


@dataclass(frozen=True, eq=False)
class Description:
    """A description is of one variable in one part. Its `array` is not read until values are needed.

    `timing` is None for a variable that holds at all times, or that follows the calendar's `cycles`. `labels`
    has its value along each dimension that only the other files show, as when each level has a file.
    """

    array: xr.DataArray
    axes: Axes
    part: Part
    timing: Timing | None = None
    period: Period = field(default_factory=Period)
    labels: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    # This is true if the files differ in a `by` column, and not in their place alone.
    is_keyed: bool = False
    # Several descriptions may hold the same times: the leads that a file was split into, or runs that
    # overlap. Each is then a share, and this text tells it from the others. Stored nightly jobs contain it.
    share: str = ""
    # This many of the file's valid times lie before the start of its run, and are left out of `array`.
    times_before_start: int = 0
    # These warnings came up when it was decided what its time stands for.
    doubts: tuple[Notice, ...] = ()

    def with_doubt(self, doubt: Notice) -> Description:
        return replace(self, doubts=(*self.doubts, doubt))

    def with_time_as(self, time_is: TimeIs) -> Description:
        return replace(self, timing=replace(self.when, time_is=time_is))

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
        """List the dimensions of its cells, which are all but those of times, leads, members and cycles."""
        in_cycles = [dim for name in self.cycles for dim in self.array[name].dims]
        special = self.time_dim, self.lead_dim, self.member_dim, *in_cycles
        return [dim for dim in map(str, (*self.labels, *self.array.dims)) if dim not in special]

    def raw(self, coordinate: str) -> NDArray[Any]:
        """Give a coordinate's values as they are stored, with at least one dimension."""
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
        """Describe the stations or irregular cells. Give None for a regular grid or a moving position."""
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
        """Give the stations' identifiers, unless they repeat or merely count the stations."""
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

    def sample(self, times: Ints | None = None, missing: Sequence[str] = ()) -> Floats:
        """Read a bounded sample of the cells, with NaN for any `missing` code.

        It has a row for each of the `times`, which are indices. Without those it is of the first few times,
        and has a row for each lead.
        """
        row_dim = self.lead_dim if times is None else self.time_dim
        chosen: dict[str, slice | Ints] = {}
        for dim, size in self.array.sizes.items():
            if dim == self.time_dim:
                chosen[str(dim)] = slice(_TIMES_SAMPLED) if times is None else times
            elif dim in self.horizontal_dims:
                chosen[str(dim)] = slice(None, None, -(-size // _SAMPLED_ALONG_A_DIMENSION) or 1)
            elif dim != self.lead_dim:
                chosen[str(dim)] = slice(1 if self.horizontal_dims else _SAMPLED_ALONG_A_DIMENSION)
        values = self.array.variable.to_base_variable().isel(chosen).load()
        rows = nan_for_codes(values.transpose(*filter(None, [row_dim]), ...).values, missing)
        return rows.astype(np.float64).reshape(len(rows) if row_dim else 1, -1)


class Choice(NamedTuple):
    """A choice keeps one value of a coordinate, as one model among several."""

    coordinate: str
    value: str


def _scalars(stored: Description) -> dict[str, Any]:
    """Give the values of a file's scalar coordinates, but for those of time."""
    special = stored.axes.time, stored.axes.lead, stored.axes.valid_time, *stored.axes.starts, *stored.cycles
    return {
        str(name): plain(np.atleast_1d(coordinate.values))[0]
        for name, coordinate in stored.array.coords.variables.items()
        if coordinate.ndim == 0 and name not in special
    }


def _with_labels(files: list[Description], keys: Sequence[str]) -> list[Description]:
    """Label files by the scalar coordinates that tell them apart, where it is known what those stand for.

    A level or a member becomes a dimension of its own, and so does an angle that other files have as one.
    Stations, positions and the `keys` of --by together label the one dimension `FILES`.
    """
    scalars = [_scalars(stored) for stored in files]
    spellings: dict[str, set[str]] = {}
    for of_file in scalars:
        for name, value in of_file.items():
            spellings.setdefault(name, set()).add(str(value))
    dims = {str(dim) for stored in files for dim in stored.array.dims}
    labelled = []
    for stored, of_file in zip(files, scalars, strict=True):
        axes = stored.axes
        differing = [name for name in of_file if len(spellings[name]) > 1 or name in dims]
        angles = (axes.latitude, axes.longitude)
        is_line = any(name in dims for name in angles)
        along = [
            name for name in differing if name in (axes.level, axes.member, *(angles if is_line else ()))
        ]
        labels = {name: np.array([of_file[name]]) for name in along}
        places = [name for name in differing if name in (*angles, axes.station, *keys) and name not in along]
        if places:
            labels[FILES] = np.array([" ".join(str(of_file[name]) for name in places)])
        is_keyed = any(name not in (*angles, axes.station) for name in places)
        labelled.append(replace(stored, labels=labels, is_keyed=is_keyed) if labels else stored)
    return labelled


def _chosen(array: xr.DataArray, choice: Choice | None) -> xr.DataArray | None:
    """Keep the chosen value, if the variable has that coordinate. Give None if it has only other values."""
    if choice is None or choice.coordinate not in (*array.coords, *array.dims):
        return array
    values = plain(np.atleast_1d(array[choice.coordinate].values)).astype(str).tolist()
    if choice.value not in values:
        return None
    if choice.coordinate in array.dims:
        array = array.isel({choice.coordinate: values.index(choice.value)})
    return array.drop_vars(choice.coordinate, errors="ignore")


def no_such_variable(name: str, offered: Iterable[str], more: str = "") -> InputError:
    return InputError(f"The grid has no variable or coordinate {name!r}. {nearest(name, offered)}{more}")


class GridSource:
    """A source has the parts of one grid. It holds forecasts, or the variables named in `outcomes`, or both.

    `outcomes` is given only for a source that holds both. `derived` names the variables that were already
    made by --derive when the source was read.
    """

    def __init__(
        self,
        parts: list[Part],
        stated: Stated,
        *,
        has_forecasts: bool = True,
        outcomes: Collection[str] = (),
        derived: Collection[str] = (),
    ) -> None:
        self.parts, self.derived, self._stated = parts, derived, stated
        self.has_forecasts, self._outcomes = has_forecasts, outcomes
        self._axes: dict[str, Axes] = {}

    def of_parts(self, parts: list[Part]) -> GridSource:
        """Give a source of some of the parts, such as one model's."""
        return GridSource(parts, self._stated, has_forecasts=self.has_forecasts, outcomes=self._outcomes)

    def has(self, name: str) -> bool:
        return any(part.has(name) for part in self.parts)

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(str(name) for part in self.parts for name in part.dataset.variables))

    def _axes_of(self, array: xr.DataArray) -> Axes:
        """Recognise the axes. The answer is kept, since a thousand files of runs may have the same form."""
        coordinates = array.coords.variables.items()
        key = repr(
            [
                array.dims,
                *(
                    (name, coordinate.dims, coordinate.dtype, coordinate.attrs)
                    for name, coordinate in coordinates
                ),
            ]
        )
        if key not in self._axes:
            stated = self._stated
            # A forecast's lead may be named by its valid times, which the outcomes have under that name too.
            if not self.has_forecasts and stated.lead in array.coords and is_time(array[stated.lead]):
                stated = stated._replace(lead=None)
            self._axes[key] = find_axes(array, stated)
        return self._axes[key]

    def _time_is(self, array: xr.DataArray, axes: Axes, part: Part) -> TimeIs:
        """Say what the time stands for. For a variable without a lead, it is the same as for those with one.

        An outcome along the same dimension suggests that the time is no start.
        """
        if not axes.lead and axes.time not in axes.starts and self.has_forecasts:
            beside = map(self._axes_of, part.dataset.data_vars.values())
            axes = next((other for other in beside if other.lead and other.time == axes.time), axes)
        outcomes = (part.dataset[name] for name in self._outcomes if name in part.dataset.data_vars)
        shares_time = any(set(outcome.dims) & set(array[axes.time].dims) for outcome in outcomes)
        return declared_time(axes, trusts_lead_name=not shares_time)

    def _has_stray_lead(self, array: xr.DataArray, axes: Axes, part: Part) -> bool:
        """Tell whether a scalar lead belongs to other variables, since xarray attaches it to them all."""
        if axes.lead is None or array[axes.lead].ndim or axes.time in axes.starts or not self.has_forecasts:
            return False
        others = (other for other in part.dataset.data_vars.values() if other.dims != array.dims)
        return any(set(self._axes_of(other).starts) - set(axes.starts) for other in others)

    def _describe(self, array: xr.DataArray, part: Part) -> Description:
        """Find a variable's axes, mend them for climatologies and runs, and read its times and periods."""
        array, axes = as_climatology(array, self._axes_of(array))
        is_forecast = self.has_forecasts and array.name not in self._outcomes
        kept = from_the_start(array, axes) if is_forecast else {}
        early = sum(array.sizes[dim] - len(indices) for dim, indices in kept.items())
        array, dataset = (array.isel(kept), part.dataset.isel(kept)) if kept else (array, part.dataset)
        if self.has_forecasts or (axes.time in axes.starts and not array[axes.time].ndim):
            array, axes = as_runs(array, axes, self._stated, is_alone=len(self.parts) == 1)
        if not self._outcomes and axes.time != self._stated.time:
            axes = by_dates(array, axes)
        if axes.time is None:
            return Description(array, axes, part)
        if self._has_stray_lead(array, axes, part):
            array, axes = array.drop_vars(str(axes.lead)), axes._replace(lead=None)
        stored = Description(array, axes, part)
        timing = read_timing(array, axes, self._time_is(array, axes, part), stored.name)
        period = period_covered(array, axes, timing, dataset)
        return replace(stored, timing=timing, period=period, times_before_start=early)

    def variable(self, name: str, choice: Choice | None = None) -> list[Description]:
        """Describe a variable in each part that has it."""
        arrays = ((_chosen(part.dataset[name], choice), part) for part in self.parts if part.has(name))
        files = [self._describe(array, part) for array, part in arrays if array is not None]
        if not files:
            raise no_such_variable(name, self.names, f" That grid is {self.parts[0].name}.")
        return _with_labels(files, self._stated.keys)
