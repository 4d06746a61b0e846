"""Where each model is better: regular grids, curvilinear ones and stations."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.ticker import MaxNLocator

from savi_spark.report.coastlines import coastlines
from savi_spark.report.picture_data import map_of
from savi_spark.report.style import GREY, INK, SCALE, Picture, model_names, new_figure, no_math
from savi_spark.report.views import View
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError

_MARKED_CELLS, _PIXELS = 3000, 400


def _colours(cells: pl.DataFrame, norm: Normalize) -> Floats:
    """A discovery has the colour of its value. The rest is washed towards grey."""
    own = SCALE(norm(cells["value"].to_numpy()))[:, :3]
    kept = 0.3 + 0.7 * cells["found"].abs().to_numpy()[:, None]
    return np.asarray(kept * own + (1 - kept) * np.array(to_rgb(GREY)))


def _nearest_cells(axes: Axes, lon: Floats, lat: Floats, colours: Floats, reach: Sequence[float]) -> None:
    """Each pixel takes the colour of the nearest cell, if it lies within that one's reach."""
    from scipy.spatial import KDTree

    size = np.array(reach[::-1]).clip(1e-9)
    places = np.column_stack([lon, lat])
    low, high = places.min(axis=0) - size, places.max(axis=0) + size
    east, north = np.meshgrid(
        *(np.linspace(first, last, _PIXELS) for first, last in zip(low, high, strict=True))
    )
    pixels = np.column_stack([east.ravel(), north.ravel()])
    _, nearest = KDTree(places / size).query(pixels / size)
    is_within = (np.abs(pixels - places[nearest]) <= 1.05 * size).all(axis=1)
    image = np.where(is_within[:, None], colours[nearest], 1.0).reshape(_PIXELS, _PIXELS, 3)
    axes.pcolormesh(east, north, image, shading="nearest")


def _fill(
    axes: Axes, cells: pl.DataFrame, colours: Floats, reach: Sequence[float] | None, *, are_stations: bool
) -> float:
    """Returns the area of a mark that suits the cells."""
    lat, lon = cells["lat"].to_numpy(), cells["lon"].to_numpy()
    (lats, rows), (lons, columns) = np.unique(lat, return_inverse=True), np.unique(lon, return_inverse=True)
    least = max((0.95 if reach else 0.25) * len(lats) * len(lons), len(lats), len(lons))
    if min(len(lats), len(lons)) > 1 and len(cells) > least and not are_stations:
        image = np.ones((len(lats), len(lons), 3))
        image[rows, columns] = colours
        axes.pcolormesh(lons, lats, image, shading="nearest")
    elif reach:
        _nearest_cells(axes, lon, lat, colours, reach)
    else:
        size = min(8000 / len(cells), 25)
        axes.scatter(
            lon,
            lat,
            s=max(8 * size, 3),
            c=colours,
            edgecolors="#888888",
            linewidths=0.3 * (size > 2),
            zorder=3,
        )
        axes.margins(0.15)
        return size
    return min(4000 / len(cells), 30)


def _panel(
    axes: Axes, cells: pl.DataFrame, norm: Normalize, reach: Sequence[float] | None, *, are_stations: bool
) -> None:
    size = _fill(axes, cells, _colours(cells, norm), reach, are_stations=are_stations)
    for sign, marker in ((1, "^"), (-1, "v")) if len(cells) <= _MARKED_CELLS else ():
        found = cells.filter(sign * pl.col("found") > 0.5)
        axes.scatter(found["lon"], found["lat"], s=size, marker=marker, color=INK, linewidths=0, zorder=4)
    (west, east), (south, north) = axes.get_xlim(), axes.get_ylim()
    axes.plot(*coastlines(west, east).T, color="#444444", linewidth=0.6)
    axes.set(xlim=(west, east), ylim=(max(south, -90), min(north, 90)))
    axes.tick_params(labelsize=8)


def draw_map(view: View) -> Picture:
    view = view.of_one_field()
    panels, cell_size = map_of(view)
    if not panels:
        raise InputError("There is nothing to map: no group has both a latitude and a longitude.")
    (a, b), first = model_names(view), next(iter(panels.values()))
    height, width = (np.ptp(first[name].to_numpy()) or 1 for name in ("lat", "lon"))
    shape = float(
        np.clip(
            height / width / math.cos(math.radians(min(abs(first["lat"].to_numpy().mean()), 75))), 0.45, 1.2
        )
    )
    panel_width = 8.5 if len(panels) == 1 else 4.3
    title = f"Where {a} (blue) or {b} (orange) is better" + (
        f": {no_math(view.place(view.fixed))}" if view.fixed else ""
    )
    figure = new_figure(
        max(panel_width * len(panels), 8.5), min(0.88 * panel_width * shape, 5.5) + 2.1, title
    )
    are_stations = bool(view.findings.about.grid.get("station_keys"))
    every = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, cells) in zip(every, panels.items(), strict=True):
        reach = float(np.quantile(cells["value"].abs().to_numpy(), 0.98)) or 1.0
        norm = Normalize(-reach, reach, clip=True)
        _panel(axes, cells, norm, cell_size, are_stations=are_stations)
        axes.set_title(no_math(title), fontsize=10)
        bar = figure.colorbar(
            ScalarMappable(norm, SCALE), ax=axes, location="bottom", shrink=0.8, aspect=30, extend="both"
        )
        bar.set_label(no_math(view.measure(view.fixed)), fontsize=9)
        bar.locator = MaxNLocator(4, symmetric=True)
        bar.ax.tick_params(labelsize=8)
    every[0].set_ylabel("latitude")
    marks = f"▲ {a}, ▼ {b}" if max(map(len, panels.values())) <= _MARKED_CELLS else "in full colour"
    noun = "stations" if are_stations else "cells"
    figure.supxlabel(f"Discoveries: {marks}. Greyed {noun} are undecided.", fontsize=10)
    return figure
