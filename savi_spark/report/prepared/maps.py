"""A map shows where each model is better.

Its cells are reduced in the engine, so that a million groups cost no more to draw than a few thousand. One
query counts the places and measures both axes. If there are too many, their positions are binned, and the
groups in a bin are pooled into one cell. `geometry` then gives the places their shapes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.findings.names import CALIBRATION
from savi_spark.report.prepared import geometry
from savi_spark.report.prepared.geometry import Extent, Raster, coastlines
from savi_spark.report.prepared.shades import ALONE, discovery_flags
from savi_spark.report.prepared.sheet import in_order, shaded_rows
from savi_spark.report.views import View
from savi_spark.support.arrays import Floats

# Positions that differ by less than this many digits are one line of a grid.
_DIGITS = 6
# Longitudes are counted the other way only if that saves this many degrees.
_GAP = 60
# Layers are left out before each gets fewer than _LEAST_PLACES. More than _MOST_STATIONS are pooled.
_LEAST_PLACES, _MOST_STATIONS = 4000, 8000
_POSITION = ["lat", "lon"]


@dataclass(frozen=True, eq=False)
class Map:
    """A map has a layer for each subject and each value of the `layer_keys`, all on the same `places`.

    `cells` has those, a `place`, its `groups`, the discoveries `found_a` and `found_b` among them, their
    mean `change` and their `shade`. Without a `raster` the places are stations, each with its `spacing`.
    """

    layer_keys: list[str]
    cells: pl.DataFrame
    places: pl.DataFrame
    raster: Raster | None
    extent: Extent
    coast: Floats
    positions: dict[str, nw.Expr]  # They give the `lat` and `lon` of the place that a row belongs to.
    title: str
    left_out: list[str]


class _Axis(NamedTuple):
    value: nw.Expr
    low: float
    high: float
    lines: int

    def binned(self, most: int) -> tuple[nw.Expr, float]:
        """Give the centres of at most so many bins, and their size, which is 0 if none are needed."""
        if self.lines <= most:
            return self.value, 0.0
        # A whole number of grid lines goes to a bin, so that no stripes appear.
        size = (self.high - self.low) / (self.lines - 1) * math.ceil(self.lines / most)
        centre = ((self.value - self.low) / size + 1e-6).floor() * size + (self.low + size / 2)
        return centre.round(_DIGITS), size


def _survey(view: View, frame: Frame, position: tuple[str, str]) -> tuple[int, _Axis, _Axis]:
    """Count the places, and measure both axes. An area across the first meridian is kept in one piece."""
    lat, lon = (nw.col(key).cast(nw.Float64) for key in position)
    ways = [way.round(_DIGITS) for way in (lat, lon, (lon + 540) % 360 - 180, (lon + 360) % 360)]
    measures = {"places": nw.len()}
    for index, way in enumerate(ways):
        measures |= {f"low{index}": way.min(), f"high{index}": way.max(), f"lines{index}": way.n_unique()}
    found = view.collect(frame.select(*position).unique().select(**measures)).row(0, named=True)
    north, as_given, *turned = (
        _Axis(way, found[f"low{index}"] or 0, found[f"high{index}"] or 0, found[f"lines{index}"])
        for index, way in enumerate(ways)
    )
    narrowest = min(turned, key=lambda axis: axis.high - axis.low)
    saved = (as_given.high - as_given.low) - (narrowest.high - narrowest.low)
    return found["places"], north, narrowest if saved > _GAP else as_given


def _first_layers(view: View, frame: Frame, keys: list[str], most: int) -> tuple[pl.DataFrame, int]:
    """Give at most so many layers, those of the leading subjects first, and count all of them."""
    layers = frame.select("subject", *keys).unique()
    first = view.collect(layers.sort("subject", *keys, nulls_last=True).head(most + 1))
    count = view.findings.engine.count(layers) if len(first) > most else len(first)
    return first.head(most), count


def _pooled(view: View, frame: Frame, on: list[str]) -> pl.DataFrame:
    """Pool each place's groups. Its shade is their mean, rounded towards 0, and pale unless most are won."""
    flags = discovery_flags("found_a", "found_b")
    pools = frame.with_columns(**flags).group_by(*on)
    cells = view.collect(pools.agg(nw.col(*flags).sum(), nw.col("change", "shade").mean(), groups=nw.len()))
    shade = pl.col("shade").cast(pl.Int64)
    is_mostly_found = 2 * pl.when(shade > 0).then("found_a").otherwise("found_b") > pl.col("groups")
    return cells.with_columns(shade=pl.when(is_mostly_found).then(shade).otherwise(shade.clip(-ALONE, ALONE)))


def layer_keys(view: View) -> list[str]:
    """List the keys that do not say where a group is. Each of their values needs a map of its own."""
    of_places = (*(view.position or ()), *view.place_names)
    return [key for key in view.findings.keys if key not in of_places]


def map_of(view: View, most: int, layers: pl.DataFrame | None = None) -> Map | None:
    """Map the view, or some of its layers, in about `most` cells. Return None if no group has a position."""
    if view.position is None:
        return None
    about, keys, left_out = view.findings.about, layer_keys(view), []
    frame = shaded_rows(view).filter(*(nw.col(key).cast(nw.Float64).abs() < 1e9 for key in view.position))
    count, north, east = _survey(view, frame, view.position)
    if not count:
        return None
    if layers is None:
        layers, every = _first_layers(view, frame, keys, max(most // min(count, _LEAST_PLACES), 1))
        if every > len(layers):
            left_out.append(f"Only the first {len(layers):,} of {every:,} maps are here.")
    frame = view.matching(frame, layers, layers.columns)

    is_gridded = bool(about.grid) and not view.place_names and not about.grid.get("station_keys")
    is_regular = geometry.is_regular(count, north.lines, east.lines)
    has_rings = geometry.lies_on_rings(count, north.lines)
    room = max(most // len(layers), 4)
    if not (is_gridded or is_regular or has_rings):
        room = min(room, _MOST_STATIONS)
    positions, half_cell = {"lat": north.value, "lon": east.value}, about.grid.get("cell_size")
    if is_pooled := count > room:
        shape = (north.high - north.low or 1) / (east.high - east.low or 1)
        down = min(max(math.isqrt(int(room * shape)), 1), north.lines, room)
        (positions["lat"], height), (positions["lon"], width) = north.binned(down), east.binned(room // down)
        half_cell = half_cell and [half_cell[0] + height / 2, half_cell[1] + width / 2]
        left_out.append(
            f"The map pools its {count:,} places into larger cells. Each has their mean shade, and is "
            "pale unless one model wins in most of them."
        )
    cells = _pooled(view, frame.with_columns(**positions), ["subject", *keys, *_POSITION])
    places = cells.select(_POSITION).unique().sort(_POSITION)
    lat, lon = (places[name].to_numpy() for name in _POSITION)
    if is_pooled and not half_cell:
        is_reduced = has_rings and not is_regular
        raster: Raster | None = geometry.reduced(lat, lon, most) if is_reduced else geometry.regular(lat, lon)
    elif view.place_names and not is_pooled:
        raster = None
    else:
        raster = geometry.raster_of(lat, lon, half_cell, most, is_gridded=is_gridded)
    extent = geometry.extent_of(lat, lon, raster)
    if raster is None:
        places = places.with_columns(spacing=geometry.spacing(lat, lon, extent.stretch))
    cells = in_order(
        view, cells.join(places.select(_POSITION).with_row_index("place"), _POSITION), keys, "place"
    )
    title = (
        "Where {a} has had predictable errors" if about.kind == CALIBRATION else "Where {a} or {b} is better"
    )
    return Map(keys, cells, places, raster, extent, coastlines(extent), positions, title, left_out)


def with_rows(drawn: Map, rows: pl.DataFrame) -> Map:
    """Give each cell the `row` of a sheet that lies in it, the first if there are several."""
    on = ["subject", *drawn.layer_keys, *_POSITION]
    placed: pl.DataFrame = nw.from_native(rows).with_columns(**drawn.positions).to_native()
    firsts = placed.select(*on, "row").unique(on, keep="first")
    return replace(drawn, cells=drawn.cells.join(firsts, on, "left", nulls_equal=True, maintain_order="left"))
