"""These checks look at a finished layer for signs that its sources were matched wrongly.

Each sign is something that could be meant, such as one outcome for many places, but is more often a slip. So
it gives a warning that says what to change, and the comparison goes on. `doubts` lists the checks. They look
only at descriptions and indices, and read no values.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.grids.descriptions.axes import STATIONS
from savi_spark.sources.grids.descriptions.calendars import distinct, has_dates
from savi_spark.sources.grids.descriptions.decoding import UNITS_DIFFER, is_direction, plain_units
from savi_spark.sources.grids.descriptions.description import LEVEL
from savi_spark.sources.grids.descriptions.places import NEARBY_DEGREES, NO_REGRIDDING, degrees_apart
from savi_spark.sources.grids.layer import Aligned, Layer
from savi_spark.sources.grids.matching.cells import Dimension, level_of
from savi_spark.sources.grids.matching.stamps import rounding_remedy, stamps_of
from savi_spark.support.errors import InputError, counted, listed, share_text
from savi_spark.support.notices import Notice, note, warning

_ROUNDED_DEGREES = 0.01
# Times meet only by chance if less than this share of the forecasts', and of the outcomes', do.
_BY_CHANCE = 0.1
_NOT_OF_AMOUNTS = ("angle", "loss")
# Dimensions of these names are places, though nothing may say where those are.
_PLACES = ("x", "y", "rlat", "rlon", "stations", *STATIONS)
# In --on these names stand for a role, whether or not a source has them.
_ROLES = (*LATITUDES, *LONGITUDES, *STATIONS, "time", "valid_time")

OUTCOME_UNIT_ASSUMED = note(
    "outcome_unit_assumed",
    "A table of stations declares no unit, so it was taken to be in that of the forecasts.",
    "If it is not, add a column `units`, or convert it with `--derive`.",
)
TOTALS_IN_METRES = warning(
    "totals_in_metres",
    "Totals at stations declare no unit, so they were taken to be in the forecasts' metres, which is rare.",
    "Add a column `units`, or convert the outcome with `--derive`.",
)
LEVELS_DIFFER = warning(
    "levels_differ",
    "The variables that are compared each have one vertical level, and not the same one.",
    "Give the forecasts and the outcomes at one level.",
)
OTHER_GRID = warning(
    "other_grid",
    "A variable seems to have another resolution, so only the cells that happen to coincide were compared.",
    "Pass `--interpolate`, or put all the sources on one grid first.",
)
PLACES_APART = warning(
    "places_apart",
    "Places that were matched with each other have different positions in the two sources.",
    "Give the stations the same identifiers in both, with the `cf_role` `timeseries_id`.",
)
LEAD_NOT_FOUND = warning(
    "lead_not_found",
    "Gridded forecasts have a start time and a spare dimension, but no lead was recognised.",
    "If that dimension is the lead, name it with `--lag`.",
)
SPARE_DIMENSION = warning(
    "spare_dimension",
    "Only some models have a dimension, and their losses were averaged over it.",
    "Name it with `--member` if it holds an ensemble, and otherwise add it to `--by`.",
)
ONE_OUTCOME_MANY_PLACES = warning(
    "one_outcome_many_places",
    "The outcome lacks the forecasts' places, so the same value was compared with all of them.",
    "Give it a latitude and a longitude and pass `--interpolate`, or average the forecasts over its area.",
)
ONE_OUTCOME_MANY_LEVELS = warning(
    "one_outcome_many_levels",
    "The outcome lacks the forecasts' vertical levels, so the same value was compared with all of them.",
    "Give it its level as a coordinate, or pair the two names with `--on`.",
)
TIMES_BEFORE_START = note("times_before_start", "Valid times before the start of their run were left out.")
MOSTLY_BEFORE_START = warning(
    "mostly_before_start",
    "Most of a run's valid times lie before its start, and were left out.",
    "If that coordinate is not the start of the forecasts, drop it.",
)
TIMES_RARELY_MEET = warning(
    "times_rarely_meet",
    "Forecasts and outcomes cover the same dates, but hardly any are at the same time.",
    "Give the outcomes at the forecasts' valid times. `--derive` can round those of a table.",
)
GRID_IS_ITS_OUTCOME = warning(
    "grid_is_its_outcome",
    "One gridded variable is both a forecast and the outcome.",
    "Name the source of the outcomes with `--outcomes`.",
)
UNUSED_GRID_NAME = warning(
    "unused_grid_name",
    "`--member` or `--on` names something that no grid has, so it has no effect.",
    "Correct the name, or leave the option out.",
)
DIRECTION_ON_A_LINE = warning(
    "direction_on_a_line",
    "A direction was scored as an amount, by which 355 and 5 degrees are 350 apart.",
    "Pass `--score angle`.",
)


def _unit_doubts(layer: Layer) -> Iterator[Notice]:
    """Warn of units that could not be converted because the outcome's is unknown."""
    if layer.unit_source is not None:
        return
    as_stored = [aligned.first for aligned in layer.forecasts.values() if not aligned.variable.is_derived]
    declared, outcome = [stored for stored in as_stored if plain_units(stored.units)], layer.outcome
    if len({plain_units(stored.units) for stored in declared}) > 1:
        units = listed(f"{stored.name} is in {stored.units!r}" for stored in declared)
        fraction = " A forecast in '1' is taken as a fraction, despite --percent." * layer.is_partly_percent
        yield UNITS_DIFFER(f"the units differ: {units}.{fraction} Convert them, or mend the attribute.")
    elif declared and outcome and outcome.first.part.table and not outcome.variable.is_derived:
        unit = declared[0].units
        code = (
            TOTALS_IN_METRES if plain_units(unit) == "m" and layer.alignment.hours else OUTCOME_UNIT_ASSUMED
        )
        yield code(
            f"{outcome.first.name} declares no unit, so it is taken to be in {unit!r}, as the forecasts are. "
            "If it is not, add a column 'units', or convert it with --derive."
        )


def _level_doubts(layer: Layer) -> Iterator[Notice]:
    """Warn if each variable has a single level, and those differ."""
    if any(dimension.role == LEVEL and dimension.size > 1 for dimension in layer.domain.cells.dimensions):
        return
    singles = (aligned.first for aligned in layer.compared if not aligned.first.labels)
    levels = {stored.name: level for stored in singles if (level := level_of(stored)) is not None}
    if len(set(levels.values())) > 1:
        named = listed(f"{name} is at {level:g}" for name, level in levels.items())
        yield LEVELS_DIFFER(f"the levels differ: {named}. Give --outcomes and the forecasts at one level.")


def _other_grid(aligned: Aligned) -> Iterator[Notice]:
    """Warn if cells are missed between matched ones, which means another resolution, not a smaller area."""
    for axis, dimension in aligned.reading.domain.axes:
        is_covered = aligned.reading.coverage.get((axis,))
        if dimension.is_angle and is_covered is not None and dimension.values is not None:
            is_matched = is_covered[np.argsort(dimension.values)]
            if np.count_nonzero(np.diff(is_matched)) > 2:
                yield OTHER_GRID(
                    f"{aligned.first.name} has only {share_text(is_matched.mean(), 1)} of the "
                    f"forecasts' values of {dimension.name!r}, so it seems to be on another grid, and only "
                    f"those cells count. {NO_REGRIDDING}"
                )


def _displaced(aligned: Aligned) -> Iterator[Notice]:
    """Warn if places that were matched, by a name or as the only ones, are not at the same position."""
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
        yield PLACES_APART(
            f"{aligned.first.name} and {cells.origin.name} put "
            f"{counted(len(far), 'matched place')} at different positions, the first "
            f"{distances[far[0]]:.2g} degrees from latitude {north:g}, longitude {east:g}. Give the stations "
            "the same identifiers in both, with the cf_role timeseries_id."
        )


def _spare_dimensions(layer: Layer, outcome: Aligned) -> Iterator[Notice]:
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
        yield LEAD_NOT_FOUND(
            f"the forecasts have a start time but no lead was recognised, so the lag is 1 and the "
            f"outcome is taken at {origin.axes.time!r}. If {spare[0][1]!r} is the lead, pass "
            f"--lag {spare[0][1]}."
        )
        return
    timed = [aligned for aligned in layer.forecasts.values() if aligned.first.timing]
    for axis, name in spare:
        is_partial = any(axis not in aligned.column.varies for aligned in timed)
        if is_partial and name not in spec.by and layer.domain.shape[axis] > 1:
            yield SPARE_DIMENSION(
                f"only some models have the dimension {name!r}, and their losses are averaged over "
                f"it. If it holds members, pass --member {name}. Otherwise add it to --by."
            )


def _unshared(layer: Layer, outcome: Aligned) -> list[Dimension]:
    """List the dimensions along which the forecasts change, and the outcome does not."""
    of_forecasts = frozenset[int]().union(*(aligned.column.varies for aligned in layer.forecasts.values()))
    lacking = of_forecasts - outcome.column.varies
    return [dimension for axis, dimension in layer.domain.axes if axis in lacking and dimension.size > 1]


def _one_outcome_for_all_places(layer: Layer, outcome: Aligned) -> Iterator[Notice]:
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
    yield ONE_OUTCOME_MANY_PLACES(fault)


def _one_outcome_for_all_levels(layer: Layer, outcome: Aligned) -> Iterator[Notice]:
    for dimension in _unshared(layer, outcome):
        if dimension.role == LEVEL:
            name = dimension.name
            yield ONE_OUTCOME_MANY_LEVELS(
                f"{outcome.first.name} lacks the forecasts' {name!r}, so the same outcome meets "
                f"{counted(dimension.size, 'level')}. Give it its level as the coordinate {name!r} or, if it "
                f"has that under another name, pass --on {name}=NAME."
            )


def _times_before_the_start(aligned: Aligned) -> Iterator[Notice]:
    """Say how many valid times were left out of a run, and warn if that is most of them."""
    early = [stored for stored in aligned.variable.files if stored.times_before_start]
    if not early:
        return
    stored = early[0]
    others = f", and those of {counted(len(early) - 1, 'more file')}" if len(early) > 1 else ""
    text = (
        f"Left out, as before the start in {stored.axes.time!r}: "
        f"{counted(stored.times_before_start, 'valid time')} of {stored.name}{others}."
    )
    if stored.times_before_start > stored.array.sizes[stored.lead_dim]:
        yield MOSTLY_BEFORE_START(
            f"most times are not forecasts. {text} If that is not their start, drop it."
        )
    else:
        yield TIMES_BEFORE_START(text)


def _times_that_miss(layer: Layer, outcome: Aligned) -> Iterator[Notice]:
    """Warn if, while there are both forecasts and outcomes, their times hardly ever meet."""
    schedule, series = layer.schedule, layer.alignment.by_valid_time
    if series is None or layer.alignment.by_lead or not has_dates(schedule.times):
        return
    ours, theirs = (
        distinct(times) for times in (schedule.rounds, schedule.period_start(stamps_of(series.files)))
    )
    first, last = max(ours[0], theirs[0]), min(ours[-1], theirs[-1])
    fewest = min(np.count_nonzero((times >= first) & (times <= last)) for times in (ours, theirs))
    shared = len(np.intersect1d(ours, theirs))
    if shared < _BY_CHANCE * fewest:
        yield TIMES_RARELY_MEET(
            f"the forecasts are valid at only {shared:,} of the {len(theirs):,} times of "
            f"{outcome.first.name}, so few rows are usable, or none. {rounding_remedy(outcome.first)}"
        )


def _self_comparison(layer: Layer, outcome: Aligned) -> Iterator[Notice]:
    theirs = outcome.first
    for aligned in layer.forecasts.values():
        stored = aligned.first
        is_same_file = stored.part.location is not None and stored.part.location == theirs.part.location
        is_same = aligned.variable.name == outcome.variable.name and stored.array.dims == theirs.array.dims
        if is_same and (is_same_file or stored.part is theirs.part):
            yield GRID_IS_ITS_OUTCOME(f"{stored.name} is both a forecast and the outcome. Pass --outcomes.")


def _unused_names(layer: Layer) -> Iterator[Notice]:
    """Warn of a name in --member or --on that no compared file has, so that the option does nothing."""
    spec = layer.spec
    if spec.variables or not (spec.member or spec.on):  # Another variable's files may have the name.
        return
    datasets = [stored.part.dataset for aligned in layer.compared for stored in aligned.variable.files]
    known = {name for dataset in datasets for name in (*dataset.variables, *dataset.dims)}
    if spec.member and spec.member not in known:
        yield UNUSED_GRID_NAME(
            f"--member has no effect, since no model has {spec.member!r}. Correct the name."
        )
    for pair in spec.on:
        unknown = [name for name in pair.split("=", 1) if name not in known and name.lower() not in _ROLES]
        if unknown:
            yield UNUSED_GRID_NAME(
                f"--on {pair} has no effect, since no source has {unknown[0]!r}. Correct it."
            )


def _direction_doubts(layer: Layer) -> Iterator[Notice]:
    as_stored = (aligned.first for aligned in layer.compared if not aligned.variable.expressions)
    directions, spec = list(filter(is_direction, as_stored)), layer.spec
    if directions and layer.are_amounts and spec.score_name not in _NOT_OF_AMOUNTS and spec.threshold is None:
        yield DIRECTION_ON_A_LINE(
            f"{directions[-1].name} is a direction, but is scored on a line, where 355 and 5 degrees are 350 "
            "apart. Pass --score angle."
        )


_OF_THE_LAYER = (_unit_doubts, _level_doubts, _direction_doubts, _unused_names)
_OF_EACH_VARIABLE = (_other_grid, _displaced, _times_before_the_start)
_OF_THE_OUTCOME = (
    _self_comparison,
    _spare_dimensions,
    _times_that_miss,
    _one_outcome_for_all_places,
    _one_outcome_for_all_levels,
)


def doubts(layer: Layer) -> Iterator[Notice]:
    found = [check(layer) for check in _OF_THE_LAYER]
    found += [check(aligned) for aligned in layer.compared for check in _OF_EACH_VARIABLE]
    found += [check(layer, layer.outcome) for check in _OF_THE_OUTCOME] if layer.outcome else []
    return itertools.chain(*found)
