"""The user is told how a grid was understood, and what looks wrong in it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.grids.descriptions.axes import STATIONS
from savi_spark.sources.grids.descriptions.calendars import calendar_of, has_dates, length_text
from savi_spark.sources.grids.descriptions.coordinates import NO_REGRIDDING, degrees_apart, shown
from savi_spark.sources.grids.descriptions.description import LEVEL
from savi_spark.sources.grids.descriptions.places import NEARBY_DEGREES
from savi_spark.sources.grids.descriptions.units import plain_units
from savi_spark.sources.grids.layers.layer import Aligned, Layer, is_direction
from savi_spark.sources.grids.matching.cells import Dimension, level_of
from savi_spark.sources.grids.matching.stamps import END, rounding_remedy, stamps_of
from savi_spark.sources.grids.matching.totals import step_in_totals
from savi_spark.support.errors import WARNING, InputError, counted, listed, share_text

_PERIODS = {"D": "day", "M": "month", "Y": "year"}
_ROUNDED_DEGREES = 0.01
# Times meet only by chance if less than this share of the forecasts', and of the outcomes', do.
_BY_CHANCE = 0.1
_NOT_OF_AMOUNTS = ("angle", "loss")
# Dimensions of these names are places, though nothing may say where those are.
_PLACES = ("x", "y", "rlat", "rlon", "stations", *STATIONS)
# In --on these names stand for a role, whether or not a source has them.
_ROLES = (*LATITUDES, *LONGITUDES, *STATIONS, "time", "valid_time")


def _share(matched: float) -> str:
    return share_text(matched, 1)


def _time_and_lead(layer: Layer) -> str:
    schedule, leader = layer.schedule, layer.alignment.leader
    is_start = leader.has_lead and leader.when.is_start
    text = f"{leader.axes.time!r} is the {'start' if is_start else 'valid'} time"
    if (calendar := calendar_of(schedule.times)) != "standard":
        text += f", in the {calendar} calendar, and is matched by its date"
    if layer.lead is None:
        return f"{text}; there is no lead"
    unit = schedule.unit.name if schedule.unit and has_dates(schedule.times) else "rounds"
    unit = "the time's own units" if schedule.has_length and not has_dates(schedule.times) else unit
    return f"{text}; {layer.lead!r} is the lead, in {unit} ({shown(np.unique(schedule.lead_values))})"


def _matched(aligned: Aligned) -> tuple[float, float]:
    """Give the shares of the cells, and of the times and leads, that a variable has."""
    cells = math.prod(float(is_covered.mean()) for is_covered in aligned.reading.coverage.values())
    return cells, float(aligned.reading.times_held.mean())


def _of_forecast(layer: Layer, aligned: Aligned, model: str) -> Iterator[str]:
    stored, leader = aligned.first, layer.alignment.leader
    if aligned.members:
        yield f"{model} has {counted(aligned.members, 'member')} along {stored.member_dim!r}"
    if stored.cycles:
        yield f"{model} is a climatology by {listed(stored.cycles)}"
    elif stored.timing and layer.lead and not stored.has_lead:
        yield f"{model} has no lead, and is read at the {'start' if stored.timing.is_start else 'valid'} time"
    elif stored.timing and stored.has_lead and stored.timing.is_start != leader.when.is_start:
        yield f"{model} is by {'start' if stored.timing.is_start else 'valid'} time"
    if aligned.variable.expressions:
        yield f"{model} is derived from its {listed(aligned.variable.operands)}"
    if (shares := _matched(aligned)) != (1, 1):
        yield f"{model} has {_share(shares[0])} of the cells and {_share(shares[1])} of the times"


def _of_outcome(layer: Layer, outcome: Aligned) -> Iterator[str]:
    alignment, (cells, times) = layer.alignment, _matched(outcome)
    how = f", each by its {_PERIODS[layer.schedule.period]}" if layer.schedule.period else ""
    if alignment.hours and not alignment.by_lead:
        step = step_in_totals(outcome.variable.stored, alignment.hours)
        how = f", each as the total of the {length_text(step)} up to its time"
    elif alignment.outcome_stamp == END and outcome.first.period.lengths is not None:
        how = ", each by the end of its period"
    yield f"outcomes matched {_share(cells)} of the cells and {_share(times)} of the times{how}"
    if outcome.variable.expressions:
        yield f"they are derived from their {listed(outcome.variable.operands)}"


def understanding(layer: Layer, pooled: Sequence[str], lag: str, models: Mapping[str, str]) -> str:
    """`models` has the model's name for each forecast column."""
    parts = [_time_and_lead(layer), lag]
    for column, aligned in layer.forecasts.items():
        parts += _of_forecast(layer, aligned, models[column])
    if layer.outcome is not None:
        parts += _of_outcome(layer, layer.outcome)
    if any(aligned.regridding for aligned in layer.forecasts.values()):
        places = math.prod(
            dimension.size for dimension in layer.domain.dimensions if dimension.name in layer.domain.cells.horizontal
        )
        parts.append(
            f"forecasts are taken at {counted(places, 'place')} by {layer.spec.interpolate} interpolation"
        )
    if pooled:
        parts.append(f"a round averages over {listed(pooled)}")
    return "; ".join(parts) + "."


def outside_notes(layer: Layer, models: Mapping[str, str]) -> Iterator[str]:
    lacking: dict[tuple[str, str], list[str]] = {}
    for column, aligned in layer.forecasts.items():
        if aligned.regridding and (is_outside := aligned.regridding.weights.is_outside).any():
            count = f"{counted(int(is_outside.sum()), 'place')} of {len(is_outside):,}"
            lacking.setdefault((count, aligned.regridding.first_outside), []).append(models[column])
    for (count, first), names in lacking.items():
        yield f"Outside the grid of {listed(dict.fromkeys(names))}, and left out: {count}, the first {first}."


def is_partly_percent(layer: Layer) -> bool:
    units = {plain_units(aligned.first.units) for aligned in layer.forecasts.values()}
    return layer.spec.percent and {"%", "1"} <= units


def _unit_doubts(layer: Layer) -> Iterator[str]:
    """Warn of units that could not be converted because the outcome's is unknown."""
    if layer.unit_source is not None:
        return
    as_stored = [aligned.first for aligned in layer.forecasts.values() if not aligned.variable.is_derived]
    declared = [stored for stored in as_stored if plain_units(stored.units)]
    if len({plain_units(stored.units) for stored in declared}) > 1:
        units = listed(f"{stored.name} is in {stored.units!r}" for stored in declared)
        fraction = " A forecast in '1' is taken as a fraction, despite --percent." * is_partly_percent(layer)
        yield f"{WARNING} the units differ: {units}.{fraction} Convert them, or mend the attribute."
    elif (
        declared
        and layer.outcome
        and layer.outcome.first.part.table
        and not layer.outcome.variable.is_derived
    ):
        outcome, unit = layer.outcome.first, declared[0].units
        is_unlikely = plain_units(unit) == "m" and bool(layer.alignment.hours)
        yield (
            f"{WARNING + ' ' if is_unlikely else ''}{outcome.name} declares no unit, so it is taken to be "
            f"in {unit!r}, as the forecasts are. If it is not, add a column 'units', or convert it with "
            "--derive."
        )


def _level_doubts(layer: Layer) -> Iterator[str]:
    if any(dimension.role == "level" and dimension.size > 1 for dimension in layer.domain.dimensions):
        return
    singles = (aligned.first for aligned in layer.compared if not aligned.first.labels)
    levels = {stored.name: level for stored in singles if (level := level_of(stored)) is not None}
    if len(set(levels.values())) > 1:
        named = listed(f"{name} is at {level:g}" for name, level in levels.items())
        yield f"{WARNING} the levels differ: {named}. Give --outcomes and the forecasts at one level."


def _other_grid(aligned: Aligned) -> Iterator[str]:
    """Cells that are missed between matched ones mean another resolution, and not a smaller area."""
    for axis, dimension in aligned.reading.domain.axes:
        is_covered = aligned.reading.coverage.get((axis,))
        if dimension.is_angle and is_covered is not None and dimension.values is not None:
            is_matched = is_covered[np.argsort(dimension.values)]
            if np.count_nonzero(np.diff(is_matched)) > 2:
                yield (
                    f"{WARNING} {aligned.first.name} has only {_share(is_matched.mean())} of the "
                    f"forecasts' values of {dimension.name!r}, so it seems to be on another grid, and only "
                    f"those cells count. {NO_REGRIDDING}"
                )


def _displaced(aligned: Aligned) -> Iterator[str]:
    """Warn if places were matched, by a name or as the only ones, that are not at the same position."""
    cells, theirs = aligned.reading.domain.cells, aligned.first.places
    ours = cells.places or cells.origin.places
    if not (ours and theirs and ours.position and theirs.position) or ours.is_mesh or theirs.is_mesh:
        return
    are_single = ours.size == theirs.size == 1
    found = np.zeros(1, np.int64) if are_single else ours.find_in(theirs)
    if found is None:
        return
    distances = degrees_apart(ours.position, [angles[np.maximum(found, 0)] for angles in theirs.position])
    limit = NEARBY_DEGREES if are_single or ours.names(theirs) else _ROUNDED_DEGREES
    if len(far := np.flatnonzero((found >= 0) & (distances > limit))):
        north, east = (angles[far[0]] for angles in ours.position)
        yield (
            f"{WARNING} {aligned.first.name} and {cells.origin.name} put "
            f"{counted(len(far), 'matched place')} at different positions, the first "
            f"{distances[far[0]]:.2g} degrees from latitude {north:g}, longitude {east:g}. Give the stations "
            "the same identifiers in both, with the cf_role timeseries_id."
        )


def _spare_dimensions(layer: Layer, outcome: Aligned) -> Iterator[str]:
    """Warn of a dimension that the outcome lacks, if it may be a lead or one model's members."""
    spec, origin = layer.spec, layer.domain.cells.origin
    spare = [
        (axis, dimension.name)
        for axis, dimension in layer.domain.axes
        if axis not in outcome.column.varies
        and not dimension.role
        and dimension.name not in layer.domain.cells.horizontal
    ]
    if spare and layer.lead is None and origin.axes.starts and spec.lag is None:
        yield (
            f"{WARNING} the forecasts have a start time but no lead was recognised, so the lag is 1 and the "
            f"outcome is taken at {origin.axes.time!r}. If {spare[0][1]!r} is the lead, pass "
            f"--lag {spare[0][1]}."
        )
        return
    timed = [aligned for aligned in layer.forecasts.values() if aligned.first.timing]
    for axis, name in spare:
        is_partial = any(axis not in aligned.column.varies for aligned in timed)
        if is_partial and name not in spec.by and layer.domain.shape[axis] > 1:
            yield (
                f"{WARNING} only some models have the dimension {name!r}, and their losses are averaged over "
                f"it. If it holds members, pass --member {name}. Otherwise add it to --by."
            )


def _unshared(layer: Layer, outcome: Aligned) -> list[Dimension]:
    """List the dimensions along which the forecasts change, and the outcome does not."""
    of_forecasts = frozenset[int]().union(*(aligned.column.varies for aligned in layer.forecasts.values()))
    lacking = of_forecasts - outcome.column.varies
    return [dimension for axis, dimension in layer.domain.axes if axis in lacking and dimension.size > 1]


def _one_outcome_for_all_places(layer: Layer, outcome: Aligned) -> Iterator[str]:
    """Warn if one outcome serves many places. Raise if it has a place of its own, and they are pooled."""
    stored, cells = outcome.first, layer.domain.cells
    lacking = [
        dimension
        for dimension in _unshared(layer, outcome)
        if dimension.name in cells.horizontal or dimension.name.lower() in _PLACES
    ]
    if not lacking:
        return
    names = [dimension.name for dimension in lacking]
    fault = (
        f"{stored.name} lacks the forecasts' {listed(map(repr, names))}, so the same outcome meets "
        f"{counted(math.prod(dimension.size for dimension in lacking), 'place')}."
    )
    scalars = {str(name).lower(): str(name) for name in stored.array.coords if stored.is_scalar(str(name))}
    has_positions = cells.origin.axes.latitude and cells.origin.axes.longitude
    if has_positions and {"x", "y"} <= scalars.keys():
        north, east = scalars["y"], scalars["x"]
        fault += (
            f" It has a place of its own. If {north!r} and {east!r} are its latitude and longitude, pass "
            f"--on lat={north},lon={east} --interpolate nearest. Otherwise give it a lat and a lon."
        )
        if not set(names) <= set(layer.spec.by):
            raise InputError(fault)
    elif has_positions:
        fault += (
            " If it belongs to one place, give it the coordinates lat and lon, or name them with --on "
            "lat=NAME,lon=NAME, and pass --interpolate nearest. If it is an area's mean, average the "
            "forecasts over that area first."
        )
    else:
        fault += f" If it belongs to one place, give it that place's {listed(names)} as coordinates."
    yield f"{WARNING} {fault}"


def _one_outcome_for_all_levels(layer: Layer, outcome: Aligned) -> Iterator[str]:
    for dimension in _unshared(layer, outcome):
        if dimension.role == LEVEL:
            name = dimension.name
            yield (
                f"{WARNING} {outcome.first.name} lacks the forecasts' {name!r}, so the same outcome meets "
                f"{counted(dimension.size, 'level')}. Give it its level as the coordinate {name!r} or, if it "
                f"has that under another name, pass --on {name}=NAME."
            )


def _times_before_the_start(aligned: Aligned) -> Iterator[str]:
    early = [stored for stored in aligned.variable.stored if stored.times_before_start]
    if not early:
        return
    stored = early[0]
    others = f", and those of {counted(len(early) - 1, 'more file')}" if len(early) > 1 else ""
    text = (
        f"Left out, as before the start in {stored.axes.time!r}: "
        f"{counted(stored.times_before_start, 'valid time')} of {stored.name}{others}."
    )
    if stored.times_before_start > stored.array.sizes[stored.lead_dim]:
        text = f"{WARNING} most times are not forecasts. {text} If that is not their start, drop it."
    yield text


def _times_that_miss(layer: Layer, outcome: Aligned) -> Iterator[str]:
    """Warn if, while there are both forecasts and outcomes, their times hardly ever meet."""
    schedule, series = layer.schedule, layer.alignment.by_valid_time
    if series is None or layer.alignment.by_lead or not has_dates(schedule.times):
        return
    ours, theirs = (
        np.unique(times[times == times])
        for times in (schedule.rounds, schedule.period_start(stamps_of(series.stored)))
    )
    first, last = max(ours[0], theirs[0]), min(ours[-1], theirs[-1])
    fewest = min(np.count_nonzero((times >= first) & (times <= last)) for times in (ours, theirs))
    shared = len(np.intersect1d(ours, theirs))
    if shared < _BY_CHANCE * fewest:
        yield (
            f"{WARNING} the forecasts are valid at only {shared:,} of the {len(theirs):,} times of "
            f"{outcome.first.name}, so few rows are usable, or none. {rounding_remedy(outcome.first)}"
        )


def _self_comparison(layer: Layer, outcome: Aligned) -> Iterator[str]:
    theirs = outcome.first
    for aligned in layer.forecasts.values():
        stored = aligned.first
        is_same_file = stored.part.location is not None and stored.part.location == theirs.part.location
        is_same = aligned.variable.name == outcome.variable.name and stored.array.dims == theirs.array.dims
        if is_same and (is_same_file or stored.part is theirs.part):
            yield f"{WARNING} {stored.name} is both a forecast and the outcome. Pass --outcomes."


def _unused_names(layer: Layer) -> Iterator[str]:
    """Warn of a name in --member or --on that no compared file has, so that the option does nothing."""
    spec = layer.spec
    if spec.variables or not (spec.member or spec.on):  # Another variable's files may have the name.
        return
    datasets = [stored.part.dataset for aligned in layer.compared for stored in aligned.variable.stored]
    known = {name for dataset in datasets for name in (*dataset.variables, *dataset.dims)}
    if spec.member and spec.member not in known:
        yield f"{WARNING} --member has no effect, since no model has {spec.member!r}. Correct the name."
    for pair in spec.on:
        unknown = [name for name in pair.split("=", 1) if name not in known and name.lower() not in _ROLES]
        if unknown:
            yield f"{WARNING} --on {pair} has no effect, since no source has {unknown[0]!r}. Correct it."


def _direction_doubts(layer: Layer) -> Iterator[str]:
    directions = [
        aligned.first for aligned in layer.compared if is_direction(aligned.first) and not aligned.variable.expressions
    ]
    if (
        directions
        and layer.spec.score_name not in _NOT_OF_AMOUNTS
        and layer.are_amounts
        and layer.spec.threshold is None
    ):
        yield (
            f"{WARNING} {directions[-1].name} is a direction, but is scored on a line, where 355 and 5 "
            "degrees are 350 apart. Pass --score angle."
        )


def doubts(layer: Layer) -> Iterator[str]:
    yield from _unit_doubts(layer)
    yield from _level_doubts(layer)
    yield from _direction_doubts(layer)
    yield from _unused_names(layer)
    for aligned in layer.compared:
        yield from _other_grid(aligned)
        yield from _displaced(aligned)
        yield from _times_before_the_start(aligned)
    if layer.outcome is not None:
        yield from _self_comparison(layer, layer.outcome)
        yield from _spare_dimensions(layer, layer.outcome)
        yield from _times_that_miss(layer, layer.outcome)
        yield from _one_outcome_for_all_places(layer, layer.outcome)
        yield from _one_outcome_for_all_levels(layer, layer.outcome)
