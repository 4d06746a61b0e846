"""Some options add a key to the groups, and repeat a row for each of its values.

With `regions` a row counts in every region that it lies in, and with `each` under the value of each of
several columns. Grids make those rows themselves, and share only the test of a box and the refusals.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.formats.column_types import Columns, InputColumn, ReadAs
from savi_spark.spec.kinds import NAMED_REGIONS, Box, Each, Region
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, listed, nearest

REGION, VARIABLE = "region", "variable"
# A coordinate in single precision can miss the edge of a box by this much.
_EDGE_TOLERANCE = 1e-5


def added_key_names(spec: Spec) -> list[str]:
    """Name the keys that `variables`, `regions` and `each` add."""
    names = [key for key, given in ((VARIABLE, spec.variables), (REGION, spec.regions)) if given]
    return [*names, spec.each.key] if spec.each else names


def with_added_keys(spec: Spec) -> Spec:
    """Put the added keys in `by`, in front unless `by` places them."""
    return replace(spec, by=(*(key for key in added_key_names(spec) if key not in spec.by), *spec.by))


class AddedKey(ABC):
    """An added key has a `name`, and takes its values from the source's `columns`."""

    name: str
    columns: Columns

    @abstractmethod
    def add(self, engine: Engine, frame: Frame, internal: str) -> Frame:
        """Replace `columns` by the key."""


class EachValue(AddedKey):
    """With `each`, a row counts under each of several columns' values, as a match does for both teams."""

    def __init__(self, each: Each) -> None:
        self.name = each.key
        self.columns = {
            f"each{index}": InputColumn(name, ReadAs.KEY) for index, name in enumerate(each.columns)
        }

    def add(self, engine: Engine, frame: Frame, internal: str) -> Frame:
        """Repeat each row for each of its values. A null names no group, and a repeated value counts once."""
        names, schema = list(self.columns), frame.collect_schema()
        if any(schema[name] != schema[names[0]] for name in names):
            common = nw.Float64 if all(schema[name].is_numeric() for name in names) else nw.String
            frame = frame.with_columns(nw.col(names).cast(common))
        parts = []
        for index, name in enumerate(names):
            is_new = [(nw.col(name) != nw.col(other)).fill_null(True) for other in names[:index]]
            rows = frame.filter(~nw.col(name).is_null(), *is_new)
            parts.append(rows.with_columns(nw.col(name).alias(internal)).drop(names))
        return nw.concat(parts)


def is_in_box(box: Box, latitude: Any, longitude: Any) -> Any:
    """Tell which positions lie in the box or on its edge.

    A box may cross any meridian. A band of latitudes needs no `longitude`.
    """
    inside = (latitude >= box.south - _EDGE_TOLERANCE) & (latitude <= box.north + _EDGE_TOLERANCE)
    if longitude is None or box.is_band:
        return inside
    degrees_east = (longitude - box.west + _EDGE_TOLERANCE + 720) % 360
    width = (box.east - box.west) % 360
    return inside & (degrees_east <= width + 2 * _EDGE_TOLERANCE)


def not_a_mask(region: Region, value: float) -> InputError:
    return InputError(
        f"The mask {region.mask!r} of the region {region.name!r} holds {value:g}, and must be 0 or 1. "
        "For fractions of a cell, pass it as --weight."
    )


def box_hint(*regions: Region) -> str:
    """Give a sentence on the order of a box's edges, if any of the regions is a box."""
    return " A box is SOUTH:NORTH:WEST:EAST." if any(region.box for region in regions) else ""


def empty_region(region: Region) -> InputError:
    return InputError(f"The region {region.name!r} holds no place of the forecasts.{box_hint(region)}")


def no_such_mask(region: Region, known: Iterable[str]) -> InputError:
    return InputError(
        f"There is no mask {region.mask!r} for the region {region.name!r}. "
        f"{nearest(str(region.mask), known)} A region is a mask, a box such as europe=35:75:-12.5:42.5, or "
        f"one of {listed(NAMED_REGIONS)}."
    )


class TableRegions(AddedKey):
    """The key of regions repeats a table's rows, once for each region that they lie in."""

    name = REGION
    columns: dict[str, InputColumn]

    def __init__(self, regions: Sequence[Region], offered: Sequence[str]) -> None:
        self._regions = regions
        self.columns = {}
        for index, region in enumerate(regions):
            if region.mask:
                if region.mask not in offered:
                    raise no_such_mask(region, offered)
                self.columns[f"mask{index}"] = InputColumn(region.mask, ReadAs.CONDITION)
            if region.box:
                self._find_position("north", LATITUDES, region, offered)
                if not region.box.is_band:
                    self._find_position("east", LONGITUDES, region, offered)

    def _find_position(self, key: str, names: Sequence[str], region: Region, offered: Sequence[str]) -> None:
        found = [column for name in names for column in offered if column.lower() == name]
        if not found:
            raise InputError(
                f"The region {region.name!r} needs a column named {' or '.join(names[:2])}. There are: "
                f"{listed(offered, 20)}."
            )
        self.columns[key] = InputColumn(found[0], ReadAs.NUMBER)

    def refuse_all_empty(self) -> None:
        """Blame the regions for a table without rows, unless one of them covers every place."""
        if all(region.box or region.mask for region in self._regions):
            names = listed(repr(region.name) for region in self._regions)
            subject = f"The region {names} holds" if len(self._regions) == 1 else f"The regions {names} hold"
            raise InputError(
                f"{subject} no place of the forecasts.{box_hint(*self._regions)} Check --regions, and any "
                "filter, --since or --until."
            )

    def add(self, engine: Engine, frame: Frame, internal: str) -> Frame:
        """Repeat each row for each region that it lies in."""
        frame = frame.with_columns(nw.col(name).cast(nw.Float64).fill_nan(None) for name in self.columns)
        parts = []
        for index, region in enumerate(self._regions):
            part = frame
            if region.mask:
                mask = nw.col(f"mask{index}")
                if len(wrong := engine.collect(frame.filter((mask != 0) & (mask != 1)).select(mask).head(1))):
                    raise not_a_mask(region, wrong[0][0].as_py())
                part = frame.filter(mask == 1)
            elif region.box:
                part = frame.filter(is_in_box(region.box, nw.col("north"), nw.col("east")))
            parts.append(part.drop(list(self.columns)).with_columns(nw.lit(region.name).alias(internal)))
        return nw.concat(parts)
