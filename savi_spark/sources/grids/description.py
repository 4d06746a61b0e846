"""Telling the user how a grid was understood, and what looks wrong in it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from savi_spark.sources.grids.calendars import calendar_of, has_dates
from savi_spark.sources.grids.layers import AlignedVariable, Layer
from savi_spark.sources.grids.matching import NO_REGRIDDING, shown
from savi_spark.sources.grids.variables import StoredVariable
from savi_spark.support.errors import WARNING, counted, listed, share_text

_PERIODS = {"D": "day", "M": "month", "Y": "year"}
_FRACTIONS = ("1", "fraction", "01", "proportion", "probability")
_SAME_UNITS = {
    "kelvin": "k",
    "degk": "k",
    "degreesk": "k",
    "celsius": "degc",
    "c": "degc",
    "degreec": "degc",
    "degreesc": "degc",
    "degreecelsius": "degc",
    "degreescelsius": "degc",
    "percent": "%",
    "meters": "m",
    "metres": "m",
    "kgm-2": "mm",
    **dict.fromkeys((*_FRACTIONS, "unitless", "dimensionless", "none"), "1"),
}


def plain_units(units: str | None) -> str | None:
    """One spelling for the usual ways to write a unit, such as m s**-1 and m/s."""
    text = re.sub(r"[\s*^_.()]|(?<=0)\W+(?=1)", "", (units or "").lower().replace("°", "deg"))
    text = re.sub(r"/([a-z]+)(\d?)", lambda match: f"{match[1]}-{match[2] or 1}", text)
    return _SAME_UNITS.get(text, text) if text not in ("", "unknown") else None


def _share(matched: float) -> str:
    return share_text(matched, 1)


def _time_and_lead(layer: Layer) -> str:
    schedule, timed = layer.schedule, layer.lead or layer.first
    text = f"{timed.axes.time!r} is the {'start' if schedule.from_start else 'valid'} time"
    if (calendar := calendar_of(schedule.times)) != "standard":
        text += f", in the {calendar} calendar, and is matched by its date"
    if layer.lead is None:
        return f"{text}; there is no lead"
    unit = schedule.unit.name if schedule.unit and has_dates(schedule.times) else "rounds"
    unit = "the time's own units" if schedule.has_length and not has_dates(schedule.times) else unit
    return (
        f"{text}; {layer.lead.axes.lead!r} is the lead, in {unit} ({shown(np.unique(schedule.lead_values))})"
    )


def _matched(layer: Layer, aligned: AlignedVariable) -> tuple[float, float]:
    """The shares of the cells, and of the times and leads, that a variable has."""
    cells = math.prod(float(own.mean()) for own in layer.domain.coverage(aligned.field))
    return cells, float(layer.times_held(aligned).mean())


def understanding(layer: Layer, pooled: Sequence[str], lag: str, models: Mapping[str, str]) -> str:
    """`models` has the model's name for each forecast column."""
    parts = [_time_and_lead(layer), lag]
    for column, aligned in layer.forecasts.items():
        if aligned.field.members:
            parts.append(
                f"{models[column]} has {counted(aligned.field.members, 'member')} along "
                f"{aligned.stored[0].member_dim!r}"
            )
        if (shares := _matched(layer, aligned)) != (1, 1):
            parts.append(
                f"{models[column]} has {_share(shares[0])} of the cells and {_share(shares[1])} of the times"
            )
    if layer.outcome is not None:
        cells, times = _matched(layer, layer.outcome)
        period = f", each by its {_PERIODS[layer.schedule.period]}" if layer.schedule.period else ""
        parts.append(
            f"outcomes matched {_share(cells)} of the cells and {_share(times)} of the times{period}"
        )
    if pooled:
        parts.append(f"a round averages over {listed(pooled)}")
    return "; ".join(parts) + "."


def _level_of(stored: StoredVariable) -> float | None:
    name = stored.axes.level
    if name is None or stored.array[name].size != 1 or stored.array[name].dtype.kind not in "iuf":
        return None
    return float(stored.raw(name)[0]) / (100 if stored.array[name].attrs.get("units") == "Pa" else 1)


def _other_grid(layer: Layer, aligned: AlignedVariable) -> Iterator[str]:
    """Cells that are missed between matched ones mean another resolution, and not a smaller area."""
    for axis, dimension in enumerate(layer.domain.dimensions, 2):
        lookups = [own for piece in aligned.field.pieces for own in piece.lookups if own.axes == (axis,)]
        if dimension.role in ("latitude", "longitude") and lookups and dimension.values is not None:
            is_matched = np.any([own.indices >= 0 for own in lookups], axis=0)[np.argsort(dimension.values)]
            if np.count_nonzero(np.diff(is_matched)) > 2:
                yield (
                    f"{WARNING} {aligned.stored[0].name} has only {_share(is_matched.mean())} of the "
                    f"forecasts' values of {dimension.name!r}, so it seems to be on another grid, and only "
                    f"those cells count. {NO_REGRIDDING}"
                )


def is_partly_percent(layer: Layer) -> bool:
    units = {plain_units(aligned.stored[0].units) for aligned in layer.forecasts.values()}
    return layer.spec.percent and {"%", "1"} <= units


def doubts(layer: Layer, forecasts_are_amounts: bool) -> Iterator[str]:
    spec, first = layer.spec, layer.first
    everything = [*layer.forecasts.values(), *filter(None, [layer.outcome])]
    compared = [
        aligned.stored[0] for aligned in (everything if forecasts_are_amounts else layer.forecasts.values())
    ]
    with_units = [stored for stored in compared if plain_units(stored.units)]
    if len({plain_units(stored.units) for stored in with_units}) > 1:
        units = listed(f"{stored.name} is in {stored.units!r}" for stored in with_units)
        fraction = " A forecast in '1' is taken as a fraction, despite --percent." * is_partly_percent(layer)
        yield f"{WARNING} the units differ: {units}.{fraction} Convert them, or mend the attribute."
    levels = {
        aligned.stored[0].name: level
        for aligned in everything
        if len(aligned.stored[0].labels) == 0 and (level := _level_of(aligned.stored[0])) is not None
    }
    if len(set(levels.values())) > 1:
        named = listed(f"{name} is at {level:g}" for name, level in levels.items())
        yield f"{WARNING} the levels differ: {named}. Give --outcomes and the forecasts at one level."
    for aligned in everything:
        yield from _other_grid(layer, aligned)
    if layer.outcome is not None:
        outcome = layer.outcome.stored[0]
        for aligned in layer.forecasts.values():
            stored = aligned.stored[0]
            is_same_part = stored.part is outcome.part or (
                stored.part.location and stored.part.location == outcome.part.location
            )
            if (
                is_same_part
                and stored.array.name == outcome.array.name
                and stored.array.dims == outcome.array.dims
            ):
                yield f"{WARNING} {stored.name} is both a forecast and the outcome. Pass --outcomes."
        spare = [dim for dim in first.other_dims if dim not in outcome.other_dims and not first.role_of(dim)]
        if layer.lead is None and first.axes.starts and spare and spec.lag is None:
            yield (
                f"{WARNING} the forecasts have a start time but no lead was recognised, so the lag is 1 and "
                f"the outcome is taken at {first.axes.time!r}. If {spare[0]!r} is the lead, pass --lag "
                f"{spare[0]}."
            )


def cell_size(layer: Layer) -> list[float] | None:
    """Half the height and width of a large cell of a curvilinear grid, in degrees, for drawing it."""
    places = layer.domain.places
    if places is None or len(places[0]) != 2 or min(places[1][0].shape) < 2:
        return None
    sizes = []
    for angles in places[1]:
        steps = [np.abs((np.diff(angles, axis=axis) + 180) % 360 - 180) for axis in (0, 1)]
        sizes.append(float(sum(np.nanquantile(step, 0.95) for step in steps) / 2))
    return sizes
