"""A source describes each of its variables, from its own files alone."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from savi_spark.sources.grids.descriptions.axes import Axes, Stated, find_axes, is_time
from savi_spark.sources.grids.descriptions.calendars import plain
from savi_spark.sources.grids.descriptions.description import FILES, Description
from savi_spark.sources.grids.descriptions.periods import period_covered
from savi_spark.sources.grids.descriptions.timing import (
    TimeIs,
    as_climatology,
    as_runs,
    by_dates,
    declared_time,
    from_the_start,
    timing_of,
)
from savi_spark.sources.grids.opening import Part
from savi_spark.support.errors import InputError, nearest

if TYPE_CHECKING:
    import xarray as xr


class Choice(NamedTuple):
    """A choice keeps one value of a coordinate, as one model among several."""

    coordinate: str
    value: str


def _scalars(stored: Description) -> dict[str, Any]:
    special = stored.axes.time, stored.axes.lead, stored.axes.valid_time, *stored.axes.starts, *stored.cycles
    return {
        str(name): plain(np.atleast_1d(coordinate.values))[0]
        for name, coordinate in stored.array.coords.variables.items()
        if coordinate.ndim == 0 and name not in special
    }


def _with_labels(every: list[Description], keys: Sequence[str]) -> list[Description]:
    """Label files by the scalar coordinates that tell them apart, where it is known what those stand for."""
    scalars = [_scalars(stored) for stored in every]
    spellings: dict[str, set[str]] = {}
    for of_file in scalars:
        for name, value in of_file.items():
            spellings.setdefault(name, set()).add(str(value))
    dims = {str(dim) for stored in every for dim in stored.array.dims}
    labelled = []
    for stored, of_file in zip(every, scalars, strict=True):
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


def _chosen(array: xr.DataArray, choice: Choice) -> xr.DataArray | None:
    values = plain(np.atleast_1d(array[choice.coordinate].values)).astype(str).tolist()
    if choice.value not in values:
        return None
    if choice.coordinate in array.dims:
        array = array.isel({choice.coordinate: values.index(choice.value)})
    return array.drop_vars(choice.coordinate, errors="ignore")


class GridSource:
    """A source has the parts of one grid. It holds forecasts, or the variables named in `outcomes`, or both.

    `derived` names the variables that were already made by --derive when the source was read.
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
        return any(name in part.dataset.variables or name in part.dataset.dims for part in self.parts)

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(str(name) for part in self.parts for name in part.dataset.variables))

    def _axes_of(self, array: xr.DataArray) -> Axes:
        """Recognise the axes once for each form, since a file a run has the same a thousand times over."""
        coordinates = array.coords.variables.items()
        key = repr([array.dims, *((name, coordinate.dims, coordinate.dtype, coordinate.attrs) for name, coordinate in coordinates)])
        if key not in self._axes:
            stated = self._stated
            # A forecast's lead may be named by its valid times, which the outcomes have under that name too.
            if not self.has_forecasts and stated.lead in array.coords and is_time(array[stated.lead]):
                stated = stated._replace(lead=None)
            self._axes[key] = find_axes(array, stated)
        return self._axes[key]

    def outcomes_along(self, part: Part, dims: Collection[object]) -> list[xr.DataArray]:
        """List the outcomes that a part holds beside its forecasts, along any of these dimensions."""
        held = [part.dataset[name] for name in self._outcomes if name in part.dataset.data_vars]
        return [outcome for outcome in held if self.has_forecasts and set(outcome.dims) & set(dims)]

    def _time_is(self, array: xr.DataArray, axes: Axes, part: Part) -> TimeIs:
        shares_time = bool(self.outcomes_along(part, array[axes.time].dims))
        return declared_time(axes, trusts_lead_name=not shares_time)

    def _has_stray_lead(self, array: xr.DataArray, axes: Axes, part: Part) -> bool:
        """Tell whether a scalar lead belongs to other variables, since xarray attaches it to them all."""
        if axes.lead is None or array[axes.lead].ndim or axes.time in axes.starts or not self.has_forecasts:
            return False
        others = (other for other in part.dataset.data_vars.values() if other.dims != array.dims)
        return any(set(self._axes_of(other).starts) - set(axes.starts) for other in others)

    def _time_of_dimension(self, array: xr.DataArray, axes: Axes, part: Part) -> TimeIs:
        """Say what the time of a variable without a lead stands for: the same as for those with one."""
        if axes.time not in axes.starts and self.has_forecasts:
            for other in part.dataset.data_vars.values():
                theirs = self._axes_of(other)
                if theirs.lead and theirs.time == axes.time:
                    return self._time_is(other, theirs, part)
        return self._time_is(array, axes, part)

    def _describe(self, array: xr.DataArray, part: Part) -> Description:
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
        time_is = (self._time_is if axes.lead else self._time_of_dimension)(array, axes, part)
        timing = timing_of(array, axes, time_is, stored.name)
        period = period_covered(array, axes, timing, dataset)
        return replace(stored, timing=timing, period=period, times_before_start=early)

    def variable(self, name: str, choice: Choice | None = None) -> list[Description]:
        """Describe a variable in each part that has it."""
        every = []
        for part in self.parts:
            if name in part.dataset.variables or name in part.dataset.dims:
                array: xr.DataArray | None = part.dataset[name]
                if choice and choice.coordinate in (*part.dataset[name].coords, *part.dataset[name].dims):
                    array = _chosen(part.dataset[name], choice)
                if array is not None:
                    every.append(self._describe(array, part))
        if not every:
            raise InputError(
                f"The grid has no variable or coordinate {name!r}. {nearest(name, self.names)} That grid is "
                f"{self.parts[0].name}."
            )
        return _with_labels(every, self._stated.keys)
