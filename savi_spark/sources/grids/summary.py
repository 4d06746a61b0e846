"""The user is told in one note how a grid was understood, so that a wrong reading is easy to see.

The note says what the time stands for, the leads and the lag, how each model is stored, what share of the
cells and times matched, and what a round averages over.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from savi_spark.sources.grids.descriptions.calendars import calendar_of, has_dates, length_text
from savi_spark.sources.grids.descriptions.places import shown
from savi_spark.sources.grids.layer import Aligned, Layer, Persistence
from savi_spark.sources.grids.matching.stamps import END
from savi_spark.sources.grids.matching.totals import step_in_totals
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import counted, listed, share_text, span
from savi_spark.support.notices import Notice, note

_PERIODS = {"D": "day", "M": "month", "Y": "year"}

GRID_UNDERSTOOD = note(
    "grid_understood",
    "This says how a grid's times, leads, lags and cells were understood, and how much of them matched.",
)
OUTSIDE_GRID = note(
    "outside_grid", "Under `--interpolate`, some places lie outside a model's grid and were left out."
)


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


def _shares_text(cells: float, times: float) -> str:
    return f"{share_text(cells, 1)} of the cells and {share_text(times, 1)} of the times"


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
        yield f"{model} has {_shares_text(*shares)}"


def _of_outcome(layer: Layer, outcome: Aligned) -> Iterator[str]:
    alignment = layer.alignment
    how = f", each by its {_PERIODS[layer.schedule.period]}" if layer.schedule.period else ""
    if alignment.hours and not alignment.by_lead:
        step = step_in_totals(outcome.variable.files, alignment.hours)
        how = f", each as the total of the {length_text(step)} up to its time"
    elif alignment.outcome_stamp == END and outcome.first.period.lengths is not None:
        how = ", each by the end of its period"
    yield f"outcomes matched {_shares_text(*_matched(outcome))}{how}"
    if outcome.variable.expressions:
        yield f"they are derived from their {listed(outcome.variable.operands)}"


def understanding(layer: Layer, pooled: Sequence[str], lags: Ints, models: Mapping[str, str]) -> str:
    """Say how a layer was read. A round averages over `pooled`, and `models` names each column's model."""
    clauses = [_time_and_lead(layer), f"the lag is {span(int(lags.min()), int(lags.max()))}"]
    for column, aligned in layer.forecasts.items():
        clauses += _of_forecast(layer, aligned, models[column])
    if layer.outcome is not None:
        clauses += _of_outcome(layer, layer.outcome)
    if any(aligned.regridding for aligned in layer.forecasts.values()):
        places = counted(math.prod(layer.domain.cells.horizontal_shape), "place")
        clauses.append(f"forecasts are taken at {places} by {layer.spec.interpolate} interpolation")
    if pooled:
        clauses.append(f"a round averages over {listed(pooled)}")
    return "; ".join(clauses) + "."


def understood_notes(by_variable: Mapping[str, str], persistence: Iterable[Persistence]) -> Iterator[Notice]:
    """Give each variable's `understanding`, in one note for all those that were read alike."""
    for text in dict.fromkeys(by_variable.values()):
        variables = [name for name, theirs in by_variable.items() if name and theirs == text]
        yield GRID_UNDERSTOOD(f"Understood{f' for {listed(variables)}' if variables else ''}: {text}")
    for made in persistence:
        when = "as many rounds before as the lag" if made.is_by_rounds else "the latest known at the start"
        yield GRID_UNDERSTOOD(f"persistence forecasts each cell by its own outcome, {when}.")


def outside_notes(layer: Layer, models: Mapping[str, str]) -> Iterator[Notice]:
    """Say how many places lie outside each model's grid, in one note for the models that agree."""
    lacking: dict[tuple[str, str], list[str]] = {}
    for column, aligned in layer.forecasts.items():
        if aligned.regridding and (is_outside := aligned.regridding.weights.is_outside).any():
            count = f"{counted(int(is_outside.sum()), 'place')} of {len(is_outside):,}"
            lacking.setdefault((count, aligned.regridding.first_outside), []).append(models[column])
    for (count, first), names in lacking.items():
        yield OUTSIDE_GRID(
            f"Outside the grid of {listed(dict.fromkeys(names))}, and left out: {count}, the first {first}."
        )
