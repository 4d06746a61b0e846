"""Observations at stations are laid out as a Dataset by time and station, like any other grid.

They may come as a table with a row for each station and time, or as a CF ragged array, in which each station
has times of its own. Both are read whole into memory, with NaN where a station did not report. A table's
columns of time, position and station are recognised by name, or stated with --on.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from savi_spark.engines.computing import Engine
from savi_spark.folding.arrow_values import first_row, spelled, spelled_place
from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.expressions.evaluation import Expressions
from savi_spark.sources.expressions.on_table import evaluate
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.formats.tables import Request, SourceTable, no_such_column
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.sources.grids.descriptions.axes import STATIONS
from savi_spark.sources.grids.descriptions.description import Part
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, counted, listed
from savi_spark.support.notices import Notice

if TYPE_CHECKING:
    import xarray as xr

_TIMES = ("valid_time", "time", "datetime", "date_time", "timestamp", "valid", "obs_time", "date", "day")
_UNIT_COLUMNS = ("units", "unit")
# A name can end in its unit, as in rain_mm or "rain (mm)". A single letter needs the brackets.
_UNIT_IN_NAME = re.compile(
    r"[(\[]([^)\]]+)[)\]]$|(?:^|[_ ])(mm|cm|inch|inches|deg[cf]|kelvin|hpa|knots)$", re.I
)
# The array of all times by all stations may have this many values.
_MOST_VALUES = 500_000_000
_STATION = "savi_station"
# In --on, any of these names stands for its role.
_ROLES = {"time": ("time", "valid_time"), "latitude": LATITUDES, "longitude": LONGITUDES, "station": STATIONS}


class _Keys(NamedTuple):
    """These columns say when and where a row is."""

    time: str
    latitude: str
    longitude: str
    station: str | None

    @property
    def of_place(self) -> list[str]:
        return [name for name in (self.station, self.latitude, self.longitude) if name]


def _find_keys(table: SourceTable, offered: Sequence[str], spec: Spec) -> _Keys:
    """Take the column that --on pairs with each role, or else the first that has a usual name."""
    pairs = [pair.partition("=") for pair in spec.on]

    def find(role: str, usual: Iterable[str], stated: Iterable[str] = ()) -> str | None:
        paired = [theirs or ours for ours, _, theirs in pairs if ours.lower() in _ROLES[role]]
        if paired and paired[0] not in offered:
            raise no_such_column(paired[0], offered, f" in {table.name}")
        named = [column for name in usual for column in offered if column.lower() == name]
        return next(iter([*paired, *(name for name in stated if name in offered), *named]), None)

    def needed(role: str, usual: Sequence[str], stated: Iterable[str] = ()) -> str:
        if (name := find(role, usual, stated)) is None:
            raise InputError(
                f"The stations in {table.name} need a {role}, and it has: {listed(offered, 20)}. Name that "
                f"column with --on {role}=COLUMN."
            )
        return name

    return _Keys(
        needed("time", _TIMES, spec.time),
        needed("latitude", LATITUDES),
        needed("longitude", LONGITUDES),
        find("station", (*STATIONS, "id", "name")),
    )


def _columns(keys: _Keys, outcomes: Sequence[str], offered: Sequence[str], spec: Spec) -> list[InputColumn]:
    """List the columns that any option needs of the table."""
    as_outcome = ReadAs.KEY if spec.classes else ReadAs.OUTCOME
    operands = Expressions(spec, [derived.name for derived in spec.derive], filters=True).operands
    units = [name for name in offered if name.lower() in _UNIT_COLUMNS]
    asked = [
        InputColumn(keys.time, ReadAs.TIME, Role.TIME),
        *(InputColumn(name, ReadAs.NUMBER) for name in (keys.latitude, keys.longitude)),
        *(InputColumn(name, as_outcome) for name in outcomes),
        *(InputColumn(name, ReadAs.KEY, Role.KEY) for name in (keys.station, *spec.by, *units) if name),
        *(InputColumn(name, ReadAs.NUMBER) for name in [spec.weight] if name),
        *(
            InputColumn(mask, ReadAs.CONDITION)
            for mask in (spec.where, *(r.mask for r in spec.regions))
            if mask
        ),
        *(InputColumn(name, ReadAs.OPERAND) for name in (*operands, *spec.tested_features)),
    ]
    return list({column.name: column for column in reversed(asked) if column.name in offered}.values())


def _first_place(rows: pl.DataFrame, keys: _Keys) -> str:
    labels = {name: name for name in (*keys.of_place, keys.time)}
    return spelled_place(first_row(rows.head(1).to_arrow()), labels)


def _check_rows(rows: pl.DataFrame, keys: _Keys, name: str) -> None:
    """Raise unless each row has a time and a position, and is the only one for its station and time."""
    if rows.is_empty():
        raise InputError(f"The source is empty: {name} has no rows.")
    is_sound = {
        keys.time: rows[keys.time].is_not_null(),
        keys.latitude: rows[keys.latitude].abs() <= 90,
        keys.longitude: rows[keys.longitude].abs() <= 360,
    }
    for column, sound in is_sound.items():
        if len(wrong := rows.filter(~sound.fill_null(False))):
            raise InputError(
                f"Column {column!r} of {name} is missing or out of range in {counted(len(wrong), 'row')}, "
                f"the first at {_first_place(wrong, keys)}.\nGive each row a time, and a "
                "position in degrees."
            )
    identity = [keys.station] if keys.station and not rows[keys.station].has_nulls() else keys.of_place
    repeated = rows.filter(pl.DataFrame([rows[key] for key in (*identity, keys.time)]).is_duplicated())
    if len(repeated):
        raise InputError(
            f"{name} has {counted(len(repeated), 'row')} that share a station and a time, the first at "
            f"{_first_place(repeated, keys)}.\nKeep one of each or, if a column tells the "
            "stations apart, name it with --on station=COLUMN."
        )


def _values(column: pl.Series) -> NDArray[Any]:
    if column.dtype == pl.String:
        return column.fill_null("").to_numpy().astype(str)
    if column.dtype.is_temporal():
        return column.to_numpy().astype("datetime64[ns]")
    return (
        column.cast(pl.Float64) if column.dtype == pl.Boolean and column.has_nulls() else column
    ).to_numpy()


def _units_of(rows: pl.DataFrame, outcome: str, name: str) -> str | None:
    """Find the outcome's unit, in a column of units or else at the end of its name."""
    for column in (series for series in rows if series.name.lower() in _UNIT_COLUMNS):
        units = column.drop_nulls().unique().sort().to_list()
        if len(units) > 1:
            raise InputError(f"Column {column.name!r} of {name} holds {listed(units)}. Give all in one unit.")
        return str(units[0]) if units else None
    match = _UNIT_IN_NAME.search(outcome)
    return match and (match[1] or match[2])


def _as_dataset(rows: pl.DataFrame, keys: _Keys, outcomes: Sequence[str], name: str) -> xr.Dataset:
    """Lay the rows out by time and station.

    A station that has moved becomes a place for each of its positions. A column that is constant for each
    place becomes a coordinate, unless it is an outcome.
    """
    import xarray as xr

    places = pl.DataFrame([rows[key] for key in keys.of_place])
    stations = places.unique().sort(pl.all()).with_row_index(_STATION)
    at_station = places.join(stations, keys.of_place, nulls_equal=True, maintain_order="left")[_STATION]
    times, at_time = np.unique(_values(rows[keys.time]), return_inverse=True)
    if len(times) * len(stations) > _MOST_VALUES:
        raise InputError(
            f"{name} has {len(times):,} different times at {len(stations):,} stations, which is too many to "
            f"hold. Keep the rows at the forecasts' valid times, or give the stations as NetCDF or Zarr."
        )
    dim, cells = keys.station or "station", (at_time, at_station.to_numpy())
    firsts = np.unique(cells[1], return_index=True)[1]
    marks = {
        keys.latitude: {"standard_name": "latitude"},
        keys.longitude: {"standard_name": "longitude"},
        keys.station: {"cf_role": "timeseries_id"},
    }
    dataset = xr.Dataset(coords={keys.time: (keys.time, times, {"standard_name": "time"})})
    for column in rows.drop(keys.time):
        values = _values(column)
        if column.name not in outcomes and column.equals(column.gather(firsts[cells[1]])):
            dataset.coords[column.name] = (dim, values[firsts], marks.get(column.name, {}))
            continue
        blank: Any = {"U": "", "M": "NaT"}.get(values.dtype.kind, np.nan)
        series = np.full(
            (len(times), len(stations)), blank, values.dtype if values.dtype.kind in "fUM" else float
        )
        series[cells] = values
        units = _units_of(rows, column.name, name) if column.name in outcomes else None
        dataset[column.name] = ((keys.time, dim), series, {"units": units} if units else {})
    return dataset


def read_stations(
    engine: Engine, table: SourceTable, spec: Spec, outcomes: Sequence[str]
) -> tuple[xr.Dataset, list[str], Sequence[Notice]]:
    """Read a table of outcomes at stations, with the notices on reading it.

    What --derive makes of the table's own columns is made here, and the names of those are given too.
    """
    stored = table.columns(Request([*outcomes, *spec.time, *LATITUDES, *LONGITUDES, *_TIMES]))
    if not stored:
        raise InputError(f"The source is empty: {table.name} has no columns.")
    derivations = Expressions(spec, (), filters=False)
    makeable = [step.name for step in spec.derive if set(derivations.sources_of([step.name])) <= set(stored)]
    keys = _find_keys(table, [name for name in (*stored, *makeable) if name not in outcomes], spec)
    derived = [name for name in makeable if name in (*keys, *outcomes)]
    offered = [*stored, *derived]
    for outcome in outcomes:
        if outcome not in offered:
            raise no_such_column(outcome, stored, f" in {table.name}")
    needed = set[str]().union(*map(derivations.takes, derived))
    table_spec = replace(
        spec.without_sources(), derive=tuple(step for step in spec.derive if step.name in needed)
    )
    columns = _columns(keys, outcomes, offered, spec)
    names = [column.name for column in columns]
    expressions = Expressions(replace(table_spec, bad_rows="stop"), names, filters=False)
    raw, _ = evaluate(engine, expressions, table.read(Request(expressions.columns)), None)
    typed = type_columns(
        engine, raw, {f"c{index}": column for index, column in enumerate(columns)}, table_spec
    )
    rows = pl.DataFrame(engine.collect(typed.frame).rename_columns(names))
    _check_rows(rows, keys, table.name)
    return _as_dataset(rows, keys, outcomes, table.name), derived, (*table.notices, *raw.notices)


def _station_of_each_value(dataset: xr.Dataset) -> tuple[str, xr.Variable] | None:
    """Name the stations' dimension, and give each value's index along it. None if they share their times."""
    import xarray as xr

    for variable in dataset.variables.values():
        if (sample_dim := variable.attrs.get("sample_dimension")) in dataset.dims:
            indices = np.repeat(np.arange(variable.size), variable.values.astype(np.int64))
            return str(variable.dims[0]), xr.Variable(sample_dim, indices)
        if (station_dim := variable.attrs.get("instance_dimension")) in dataset.dims:
            return str(station_dim), variable.to_base_variable()
    names = [
        variable
        for variable in dataset.variables.values()
        if variable.attrs.get("cf_role") == "timeseries_id"
    ]
    time = dataset.variables.get("time")
    if not names or time is None or time.ndim != 2 or names[0].ndim != 1 or names[0].dims[0] not in time.dims:
        return None
    return str(names[0].dims[0]), xr.Variable(names[0].dims, np.arange(names[0].size)).set_dims(time.sizes)


def by_time_and_station(part: Part) -> Part:
    """Read a ragged or incomplete array of time series into memory. Give any other part as it is."""
    import xarray as xr

    dataset = part.dataset
    if (found := _station_of_each_value(dataset)) is None:
        return part
    station_dim, stations = found
    dims = stations.dims
    dated = (
        name
        for name, coordinate in dataset.coords.items()
        if set(coordinate.dims) == set(dims) and coordinate.dtype.kind == "M"
    )
    if (time := next(dated, None)) is None:
        return part
    stamps, at_station = dataset.variables[time].transpose(*dims).values.ravel(), stations.values.ravel()
    used = np.flatnonzero(~np.isnat(stamps) & (at_station >= 0))
    times, firsts, at_time = np.unique(stamps[used], return_index=True, return_inverse=True)
    cells, shape = (at_time, at_station[used].astype(np.int64)), (len(times), dataset.sizes[station_dim])
    flat, counts = np.unique(np.ravel_multi_index(cells, shape), return_counts=True)
    if (counts > 1).any():
        when, where = np.unravel_index(flat[counts.argmax()], shape)
        raise InputError(
            f"{part.name} has the time {spelled(times[when])} more than once at index {where} of "
            f"{station_dim!r}. Keep one of each."
        )
    stored_time = dataset.variables[time]
    laid_out = dataset.drop_dims([dim for dim in dims if dim != station_dim])
    laid_out = laid_out.assign_coords({time: (time, times, stored_time.attrs)})
    for name, variable in dataset.variables.items():
        if name == stored_time.attrs.get("bounds"):
            edges = variable.transpose(*dims, ...).values.reshape(len(stamps), -1)[used[firsts]]
            laid_out[name] = ((time, "savi_bounds"), edges)
        elif set(variable.dims) == set(dims) and variable.dtype.kind in "iuf":
            series = np.full(shape, np.nan, variable.dtype if variable.dtype.kind == "f" else np.float64)
            series[cells] = variable.transpose(*dims).values.ravel()[used]
            laid_out[name] = xr.Variable((time, station_dim), series, variable.attrs, variable.encoding)
    return Part(laid_out.load(), None, [], part.name)
