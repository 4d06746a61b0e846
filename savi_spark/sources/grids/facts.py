"""What a result keeps of its grid, for drawing it and putting it back."""

from __future__ import annotations

from typing import Any, NamedTuple, TypedDict

from numpy.typing import NDArray


class GridFacts(TypedDict, total=False):
    latitude: str | None
    longitude: str | None
    lead: str | None
    lead_unit: str | None
    units: dict[str, str]  # By variable, which is "" if there is only one.
    cell_size: list[float] | None  # Of a curvilinear grid: half a cell's height and width, in degrees.


class Mesh(NamedTuple):
    """A curvilinear grid's two dimensions, and its latitudes and longitudes by name. It is not stored."""

    dims: tuple[str, ...]
    positions: dict[str, NDArray[Any]]
