"""What a result keeps of its grid, for drawing it and putting it back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray


class GridFacts(TypedDict, total=False):
    latitude: str | None
    longitude: str | None
    lead: str | None
    lead_unit: str | None
    units: dict[str, str]  # By variable, which is "" if there is only one.
    cell_size: list[float] | None  # Of a curvilinear grid: half a cell's height and width, in degrees.
    station_keys: list[str]  # At stations: the keys that differ only from station to station.
    is_interpolated: bool


class Mesh(NamedTuple):
    """A curvilinear grid's two dimensions, and its latitudes and longitudes by name. It is not stored."""

    dims: tuple[str, ...]
    positions: dict[str, NDArray[Any]]


def cell_size(position: Sequence[NDArray[Any]]) -> list[float] | None:
    """Give half the height and width of a large cell of a curvilinear grid, in degrees, for drawing it."""
    if position[0].ndim != 2 or min(position[0].shape) < 2:
        return None
    sizes = []
    for angles in position:
        steps = [np.abs((np.diff(angles, axis=axis) + 180) % 360 - 180) for axis in (0, 1)]
        sizes.append(float(sum(np.nanquantile(step, 0.95) for step in steps) / 2))
    return sizes
