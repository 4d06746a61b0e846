"""A map shows where each model is better, on a grid of any kind or at stations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from savi_spark.report.figures.style import Picture, add_legend, new_figure, no_math, worded
from savi_spark.report.prepared.maps import Map, layer_keys, map_of
from savi_spark.report.prepared.shades import COLOURS, FOUND, INK, legend
from savi_spark.report.prepared.sheet import shaded_rows
from savi_spark.report.views import View
from savi_spark.support.errors import InputError

_MOST_CELLS, _MOST_PANELS, _MARKED_CELLS, _VALUES_READ = 170_000, 3, 3000, 10_000
_POINTS_AN_INCH = 72
# A station's mark is between these many points wide.
_NARROWEST, _WIDEST = 3, 13


def _values(view: View, key: str) -> pl.Series:
    first = shaded_rows(view).select(key).unique().sort(key, nulls_last=True).head(_VALUES_READ)
    return view.in_order(key, view.collect(first)[key])


def _layers(view: View) -> tuple[View, pl.DataFrame | None]:
    """Spread the panels over the lead, or else another key. Fix each other key at its first value."""
    free = [key for key in layer_keys(view) if key not in view.fixed]
    facet = view.lead if view.lead in free else next(iter(free), None)
    for key in free:
        if key != facet and len(values := _values(view, key)):
            view = replace(view, fixed=view.fixed | {key: values[0]})
    if facet is None or not len(values := _values(view, facet)):
        return view, None
    spread = np.linspace(0, len(values) - 1, min(_MOST_PANELS, len(values))).round().astype(int)
    return view, values.gather(spread).to_frame()


def _panel(axes: Axes, drawn: Map, cells: pl.DataFrame, inches: float) -> None:
    colours, extent = np.array([to_rgb(COLOURS[shade]) for shade in cells["shade"]]), drawn.extent
    if drawn.raster:
        by_place = np.ones((len(drawn.places) + 1, 3))  # The last is the colour of nowhere.
        by_place[cells["place"].to_numpy()] = colours
        axes.pcolormesh(drawn.raster.lon_edges, drawn.raster.lat_edges, by_place[drawn.raster.places])
        areas = np.full(len(cells), min(500 * inches / len(cells), 30))
    else:
        points_a_degree = _POINTS_AN_INCH * inches / (extent.east - extent.west)
        spacing = drawn.places["spacing"].gather(cells["place"]).to_numpy()
        sizes = (spacing * points_a_degree).clip(_NARROWEST, _WIDEST) ** 2
        axes.scatter(
            cells["lon"], cells["lat"], sizes, colours, edgecolors="#777777", linewidths=0.3, zorder=3
        )
        areas = sizes / 6
    for side, marker in ((1, "^"), (-1, "v")) if len(cells) <= _MARKED_CELLS else ():
        is_found = (side * cells["shade"] >= FOUND).to_numpy()
        lon, lat = (cells[name].to_numpy()[is_found] for name in ("lon", "lat"))
        axes.scatter(lon, lat, areas[is_found], marker=marker, color=INK, linewidths=0, zorder=4)
    axes.plot(*drawn.coast.T, color="#444444", linewidth=0.6)
    axes.set(xlim=(extent.west, extent.east), ylim=(extent.south, extent.north))
    axes.tick_params(labelsize=8)


def draw_map(view: View) -> Picture:
    if view.position is None:
        raise InputError("A map needs numeric `by` columns named lat and lon, or latitude and longitude.")
    view, layers = _layers(view)
    drawn = map_of(view, _MOST_CELLS, layers)
    if drawn is None or not len(drawn.cells):
        raise InputError("There is nothing to map: no group has both a latitude and a longitude.")
    facets, extent, (pair,) = [] if layers is None else layers.columns, drawn.extent, view.subjects
    panels = drawn.cells.partition_by(facets) if facets else [drawn.cells]
    shape = np.clip(extent.stretch * (extent.north - extent.south) / (extent.east - extent.west), 0.45, 1.2)
    inches = 8.5 if len(panels) == 1 else 4.3
    title = worded(drawn.title, pair) + f": {no_math(view.place(view.fixed))}" * bool(view.fixed)
    figure = new_figure(max(inches * len(panels), 8.5), min(0.88 * inches * shape, 5.5) + 2.1, title)
    every = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, cells in zip(every, panels, strict=True):
        _panel(axes, drawn, cells, inches)
        axes.set_title(no_math(view.place({key: cells[key][0] for key in facets})), fontsize=10)
    every[0].set_ylabel("latitude")
    add_legend(figure, legend(view.findings.about), pair, " ".join(drawn.left_out))
    return figure
