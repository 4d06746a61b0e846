"""A result keeps these facts about its grid, for drawing maps and for turning it back into a Dataset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray


class GridFacts(TypedDict, total=False):
    """These are stored with a result. The first three are the names of its keys."""

    latitude: str | None
    longitude: str | None
    lead: str | None
    lead_unit: str | None
    units: dict[str, str]  # They are by variable, which is "" if there is only one.
    cell_size: list[float] | None  # This is half a curvilinear cell's height and width, in degrees.
    station_keys: list[str]  # These keys differ only from station to station.
    is_interpolated: bool


class Mesh(NamedTuple):
    """A mesh has a curvilinear grid's two dimensions, and its positions by name. It is not stored."""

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
