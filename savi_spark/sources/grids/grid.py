"""Gridded forecasts from xarray, NetCDF and Zarr, flattened a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from savi_spark.engines.computing import Engine
from savi_spark.sources.grids.opening import open_datasets
from savi_spark.sources.reader import Raw
from savi_spark.sources.tables import Request, SourceTable
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, listed, nearest

if TYPE_CHECKING:
    import xarray as xr

COS_LAT = "cos_lat"
CHUNK_VALUES = 4_000_000
_INIT = (
    "init",
    "init_time",
    "initial_time",
    "initialization_time",
    "forecast_reference_time",
    "reference_time",
    "reftime",
)
_TIMES = ("valid_time", "time", *_INIT)
_LEADS = ("lead", "lead_time", "leadtime", "step", "prediction_timedelta", "forecast_period")
_MEMBERS = ("member", "number", "realization", "ensemble", "ensemble_member", "quantile")
_HOURS_IN = {"days": 24.0, "hours": 1.0, "minutes": 1 / 60, "seconds": 1 / 3600}
_HOUR = np.timedelta64(3600, "s")


def _first(names: Sequence[str], present: Any) -> str | None:
    return next((name for name in names if name in present), None)


def _variable(dataset: xr.Dataset, name: str) -> xr.DataArray:
    if name not in dataset.variables and name not in dataset.dims:
        raise InputError(
            f"The grid has no variable or coordinate {name!r}. {nearest(name, map(str, dataset.variables))}"
        )
    return dataset[name]


def _plain(values: NDArray[Any], name: str) -> NDArray[Any]:
    """Durations become hours."""
    if values.dtype.kind == "m":
        hours = values / _HOUR
        return np.asarray(hours.astype(np.int64) if (hours % 1 == 0).all() else hours)
    if values.dtype.kind == "M":
        return values.astype("datetime64[us]")
    if values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar"):
        raise InputError(
            f"{name!r} is in a model calendar. Convert it, as with Dataset.convert_calendar('standard')."
        )
    return (
        values.astype(str)
        if values.dtype.kind in "OS"
        else values.astype(values.dtype.newbyteorder("="), copy=False)
    )


class Grid(SourceTable):
    """`spec` describes the flat table, whose time is the valid time."""

    name = "the grid"

    def __init__(self, engine: Engine, source: Any, spec: Spec) -> None:
        self._engine, self._parts = engine, open_datasets(engine, source, spec)
        first = self._parts[0]
        if spec.model is not None:
            spec = spec.with_defaults(forecasts=[str(name) for name in _variable(first, spec.model).values])
        if not spec.forecasts:
            raise InputError(
                f"Name the forecast variables with --forecasts. The grid has: {listed(first.data_vars)}."
            )
        self._given, self._columns = spec, [column for model in spec.inputs for column in model.columns]
        spanned = dict.fromkeys(
            str(dim) for column in self._columns for dim in self._forecast(first, column).dims
        )
        self._given = spec = spec.with_defaults(time=_first(_TIMES, spanned))
        along = _variable(first, spec.time[0]).dims if len(spec.time) == 1 else ()
        if len(along) != 1 or along[0] not in spanned:
            raise InputError(
                f"Name the forecasts' one time dimension with --time. They have: {listed(spanned)}."
            )
        self._time, self._along = spec.time[0], str(along[0])
        self._member = spec.member or _first(_MEMBERS, spanned)
        self._lead = spec.lag if isinstance(spec.lag, str) else _first(_LEADS, first.coords)
        self._dims = [self._along, *(dim for dim in spanned if dim not in (self._along, self._member))]
        self._truth = None
        if spec.outcome is not None:
            self._truth = self._outcomes(
                self._parts if spec.outcomes is None else open_datasets(engine, spec.outcomes, spec)
            )
        self.notes: list[str] = []
        self._from_init = self._lead is not None and self._time_is_init()
        self.spec = self._with_lag(replace(spec, model=None, value=None, member=None, outcomes=None, on=()))

    def _forecast(self, dataset: xr.Dataset, column: str) -> xr.DataArray:
        model, value = self._given.model, self._given.value
        if model is None or value is None:
            return _variable(dataset, column)
        names = [str(name) for name in _variable(dataset, model).values]
        if column not in names:
            raise InputError(f"The grid has no model {column!r}. {nearest(column, names)}")
        return _variable(dataset, value).isel({model: names.index(column)}, drop=True)

    def _outcomes(self, parts: list[xr.Dataset]) -> list[xr.DataArray]:
        """Each part's outcomes, with its time dimension under the forecasts' name for theirs."""
        truths = []
        for part in parts:
            truth = _variable(part, str(self._given.outcome))
            own = self._along if self._along in truth.dims else _first(_TIMES, truth.dims)
            if own is None or any(dim != own and dim not in self._dims for dim in truth.dims):
                raise InputError(
                    f"The outcome has the dimensions {listed(truth.dims)}, and the forecasts "
                    f"{listed(self._dims)}. Give the outcome a time, and the forecasts' names for the rest."
                )
            self._shares_time = self._given.outcomes is None and own == self._along
            times = part[self._time if self._shares_time else own].values
            truths.append(
                truth.reset_coords(drop=True).rename({own: self._along}).assign_coords({self._along: times})
            )
        return truths

    def _time_is_init(self) -> bool:
        time = self._parts[0][self._time]
        if self._given.time_is is not None:
            return self._given.time_is == "init"
        if self._time in _INIT or time.attrs.get("standard_name") in _INIT:
            return True
        if self._time == "valid_time" or self._truth is None or self._lead in self._truth[0].dims:
            return False
        if not self._shares_time:
            raise InputError(
                f"{self._time!r} may be when the forecasts were made or when they are valid. "
                "Pass --time-is init or --time-is valid."
            )
        self.notes.append(
            f"{self._time!r} is taken as the valid time. If it is when forecasts were made, pass --time-is "
            "init."
        )
        return False

    def _lead_unit(self) -> float | None:
        """Hours in one unit of the lead column, if it has a unit and the times are dates."""
        lead = _variable(self._parts[0], str(self._lead))
        unit = (
            1.0
            if lead.dtype.kind == "m"
            else _HOURS_IN.get(str(lead.attrs.get("units", "")).rstrip("s") + "s")
        )
        return unit if self._parts[0][self._time].dtype.kind == "M" else None

    def _valid_times(self, part: xr.Dataset) -> xr.DataArray:
        times = part[self._time].reset_coords(drop=True)
        if not self._from_init:
            return times
        lead = part[str(self._lead)].reset_coords(drop=True)
        if times.dtype.kind != "M":
            return times + lead
        if (unit := self._lead_unit()) is None:
            raise InputError(
                f"{self._lead!r} has no unit, so valid times are unknown. Give it a 'units' of hours or days."
            )
        seconds = np.round(_plain(lead.values, str(self._lead)) * unit * 3600).astype("timedelta64[s]")
        return times + lead.copy(data=seconds.astype("timedelta64[ns]"))

    def _with_lag(self, spec: Spec) -> Spec:
        """The lead in rounds, which are init times if each lead is its own group, and else valid times."""
        if self._lead is None or isinstance(spec.lag, float):
            return spec
        grouped, unit = self._lead in spec.by, self._lead_unit()
        step = 1.0
        if unit is not None:
            times = [
                (part[self._time] if grouped else self._valid_times(part)).values.ravel()
                for part in self._parts
            ]
            gaps = np.diff(np.unique(np.concatenate(times))) / _HOUR
            step = float(gaps.min()) / unit if len(gaps) else step
        longest = float(_plain(self._parts[0][self._lead].values, self._lead).max())
        if spec.lag is None:
            self.notes.append(
                f"The lag follows from {self._lead!r}, at {spec.lag_step or step:g} of its units a round."
            )
        return spec.with_defaults(lag=self._lead if grouped else max(longest, step), lag_step=step)

    def _observed(self, part: xr.Dataset, index: int, rows: slice) -> xr.DataArray:
        import xarray as xr

        assert self._truth is not None
        truth = self._truth[index if self._given.outcomes is None else 0]
        if self._shares_time and (not self._from_init or self._lead in truth.dims):
            return truth.isel({self._along: rows})
        wanted = self._valid_times(part)
        pieces = [
            own.isel({self._along: np.flatnonzero(np.isin(own[self._along].values, wanted.values))})
            for own in self._truth
        ]
        truth = xr.concat([piece.load() for piece in pieces], self._along, join="outer").rename(
            {self._along: "when"}
        )
        if not truth.indexes["when"].is_unique:
            repeated = truth.indexes["when"][truth.indexes["when"].duplicated()][0]
            raise InputError(f"The outcome has the time {repeated} more than once. Keep one of each.")
        truth = truth.reindex(when=np.unique(wanted.values))
        for dim in truth.dims:
            if dim != "when" and dim in truth.coords and dim in part.coords:
                truth = self._on_our_cells(truth, part, str(dim))
        return truth.sel(when=wanted)

    @staticmethod
    def _on_our_cells(truth: xr.DataArray, part: xr.Dataset, dim: str) -> xr.DataArray:
        ours, theirs = part[dim].values, truth[dim].values
        if "f" in (ours.dtype.kind, theirs.dtype.kind):  # One file may hold them in single precision.
            ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
        if not np.isin(ours, theirs).any():
            raise InputError(
                f"The outcomes and the forecasts share no value of {dim!r}. Put them on one grid."
            )
        return truth.assign_coords({dim: theirs}).reindex({dim: ours}).assign_coords({dim: part[dim].values})

    def _column(self, part: xr.Dataset, index: int, rows: slice, name: str) -> xr.DataArray:
        if name in self._columns:
            return self._forecast(part, name)
        if name == self._given.outcome:
            return self._observed(part, index, rows)
        if name == self._time:
            return self._valid_times(part)
        if name == COS_LAT and name not in part.variables:
            latitude = _variable(part, _first(("lat", "latitude"), part.variables) or "lat")
            return latitude.copy(data=np.cos(np.deg2rad(latitude.values.astype(np.float64))))
        return _variable(part, name)

    def _flat(self, index: int, rows: slice, names: Sequence[str]) -> pl.DataFrame:
        part = self._parts[index].isel({self._along: rows})
        sizes = {dim: part.sizes[dim] for dim in self._dims}
        columns = {}
        for name in names:
            variable = self._column(part, index, rows, name).variable
            members = {self._member: variable.sizes[self._member]} if self._member in variable.dims else {}
            shape = sizes | members
            if strays := [dim for dim in variable.dims if dim not in shape]:
                raise InputError(
                    f"{name!r} has the dimension {strays[0]!r}, which the forecasts lack. Select one value "
                    "of it."
                )
            ordered = variable.transpose(*(dim for dim in shape if dim in variable.dims))
            values = _plain(ordered.values, name).reshape([variable.sizes.get(dim, 1) for dim in shape])
            columns[name] = np.broadcast_to(values, tuple(shape.values())).reshape(-1, *members.values())
        return pl.DataFrame({name: pl.Series(values) for name, values in columns.items()})

    def read(self, request: Request) -> Raw:
        from polars.io.plugins import register_io_source

        first, names = self._parts[0], list(request.names)
        if not any(part.sizes[self._along] for part in self._parts):
            raise InputError(f"The grid is empty: {self._along!r} has no values.")
        schema = self._flat(0, slice(0, 1), names).schema
        values = (
            math.prod(first.sizes[dim] for dim in self._dims[1:])
            * len(names)
            * first.sizes.get(self._member, 1)
        )
        step = max(CHUNK_VALUES // max(values, 1), 1)

        def chunks(
            columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
        ) -> Iterator[pl.DataFrame]:
            wanted = columns or names
            for index, part in enumerate(self._parts):
                for start in range(0, part.sizes[self._along], step):
                    frame = self._flat(index, slice(start, start + step), wanted)
                    frame = pl.DataFrame([column.cast(schema[column.name]) for column in frame])[:limit]
                    yield frame if predicate is None else frame.filter(predicate)
                    if limit is not None and not (limit := limit - len(frame)):
                        return

        return Raw(self._engine.stage(register_io_source(chunks, schema=schema)))
