"""`savi init` guesses a job for a grid from its variables' names, dimensions and attributes.

A folder whose entries share a variable, and of which one looks like observations, has a source for each
model. Anything else is taken as one grid that holds both the forecasts and the outcome. Either way, the
guesses say first which variables are compared, then how they are read, and last how they are judged.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from savi_spark.engines.computing import Engine
from savi_spark.sources.column_names import words
from savi_spark.sources.grids.descriptions.axes import Stated
from savi_spark.sources.grids.descriptions.calendars import length_text
from savi_spark.sources.grids.descriptions.decoding import is_direction, plain_units
from savi_spark.sources.grids.descriptions.description import Description, GridSource, Part
from savi_spark.sources.grids.descriptions.places import same_places
from savi_spark.sources.grids.descriptions.timing import TimeIs
from savi_spark.sources.grids.matching.cells import cells_of
from savi_spark.sources.grids.matching.start_or_valid import shares_time
from savi_spark.sources.grids.matching.totals import is_since_start, step_of_series
from savi_spark.sources.grids.opening import open_parts
from savi_spark.sources.layouts.guesses import Guess, left_open, method_guess, needed, paths_guess
from savi_spark.spec.options import MOST_MODELS, Spec
from savi_spark.support.errors import listed
from savi_spark.support.locations import absolute, scrubbed

_OUTCOME_WORDS = re.compile(
    r"y|obs|observed|observations?|truth|actuals?|target|outcomes?|(re)?analys[ie]s|an|era5?|stations?|gauges?"
)
_MODEL_DIMENSIONS = ("model", "models", "system", "source", "centre", "center")
_TIMES_SAMPLED = 20

# These are the variables of one source that change with time, by name.
Fields = Mapping[str, Sequence[Description]]


def _fields(parts: list[Part], spec: Spec) -> Fields:
    """Describe a source's numeric variables that change with time."""
    source = GridSource(parts, Stated(next(iter(spec.time), None)))
    names = dict.fromkeys(
        str(name)
        for part in parts
        for name, array in part.dataset.data_vars.items()
        if array.dtype.kind in "iufb" and not re.search("bnds|bounds", str(name))
    )
    described = {name: source.variable(name) for name in names}
    return {
        name: files
        for name, files in described.items()
        if files[0].cycles or files[0].time_dim or (files[0].timing and files[0].array.ndim)
    }


def _by_lead(stored: Description) -> bool:
    """Tell whether a variable has a lead other than 0, as a forecast does and an analysis does not."""
    return stored.timing is not None and stored.timing.leads is not None and bool(stored.timing.leads.any())


def _outcome_among(candidates: Mapping[str, Description]) -> tuple[str, str] | None:
    """Choose the one that is named like observations, or else the only one without a lead, and say why."""
    timed = {name: stored for name, stored in candidates.items() if stored.timing}
    named = [name for name in timed if any(map(_OUTCOME_WORDS.fullmatch, words(name)))]
    without_lead = [name for name, stored in timed.items() if not _by_lead(stored)]
    for choices, reason in (
        (named, "it is named like observations"),
        ([name for name in named if name in without_lead], "it is named like observations, and has no lead"),
        (without_lead, "it alone has no lead"),
    ):
        if len(choices) == 1 and len(candidates) > 1:
            return choices[0], reason
    return None


def _is_on_cells_of(stored: Description, outcome: Description) -> bool:
    """Tell whether a forecast can be matched with the outcome's places without interpolation."""
    if not stored.horizontal_dims or not (outcome.axes.latitude and outcome.axes.longitude):
        return True
    if stored.places and outcome.places:
        if stored.places.is_mesh and stored.places.position and outcome.places.position:
            return same_places(stored.places.position, outcome.places.position)
        found = stored.places.find_in(outcome.places)
        return found is None or bool((found >= 0).any())
    if stored.places or outcome.places:
        return False
    angles = [
        dimension
        for dimension in cells_of([[stored]], {}).dimensions
        if dimension.is_angle and dimension.values is not None
    ]
    return all(
        (angle.find_in(outcome.raw(getattr(outcome.axes, str(angle.role)))) >= 0).all() for angle in angles
    )


def _reading_guesses(
    forecasts: Sequence[Sequence[Description]], outcome: Sequence[Description]
) -> Iterator[Guess]:
    """Guess the options that make the forecasts meet the outcome. `forecasts` lists each model's files."""
    firsts = [files[0] for files in forecasts]
    unsaid = [
        stored
        for stored in firsts
        if stored.has_lead and stored.timing and stored.timing.time_is is TimeIs.UNSAID
    ]
    if unsaid and not shares_time(unsaid[0], outcome[:1]):
        question = f'Is {unsaid[0].axes.time} the start of a forecast, "init", or when it is "valid"?'
        yield needed("time_is", "init", question)
    if elsewhere := [stored for stored in firsts if not _is_on_cells_of(stored, outcome[0])]:
        is_scattered = any(stored.places and not stored.places.is_mesh for stored in elsewhere)
        yield Guess(
            "interpolate", "nearest" if is_scattered else "bilinear", "the outcomes are at other places"
        )
    if any(map(is_since_start, forecasts)) and (hours := step_of_series(outcome)):
        yield Guess("accumulate", length_text(hours), "the forecasts are totals since the start")
    if len(forecasts) == 1 and not any(dim in _MODEL_DIMENSIONS for dim in firsts[0].other_dims):
        yield Guess("reference", ["persistence"], "there is only one model")


def _are_chances(forecasts: Sequence[Description], outcome: Description) -> bool:
    """Tell from a sample whether the outcome is 0 or 1, and all the forecasts lie between."""
    seen = outcome.sample()
    if set(np.unique(seen[np.isfinite(seen)])) != {0, 1} or any(stored.member_dim for stored in forecasts):
        return False
    return not any((np.abs(stored.sample() - 0.5) > 0.5).any() for stored in forecasts)


def _paths_guess(files: Sequence[Description], by: Sequence[str], models: int, variables: int) -> Guess:
    """Size the paths by the `files` of one model's variable. Those of several levels or leads add up."""
    sizes = []
    for dim in by:
        if values := [found for stored in files if (found := stored.values_along(dim)) is not None]:
            sizes.append(len(np.unique(np.concatenate(values, axis=None))))
    times = {time for stored in files if stored.timing for time in stored.timing.instants.ravel().tolist()}
    rounds = len(times) if len(sizes) == len(by) else None
    return paths_guess(groups=variables * math.prod(sizes), models=models, rounds=rounds)


def _judging_guesses(
    stored: Sequence[Sequence[Description]], outcome: Description, models: int, variables: int = 1
) -> Iterator[Guess]:
    """Guess how to judge the forecasts. `stored` lists the files of each model and variable."""
    forecasts = [files[0] for files in stored]
    lead = next((first.axes.lead for first in forecasts if _by_lead(first)), None)
    upright = [dim for first in forecasts for dim in first.other_dims if dim not in first.horizontal_dims]
    levels = [
        dim
        for dim in upright
        if dim not in _MODEL_DIMENSIONS and any(first.role_of(dim) for first in forecasts)
    ]
    if by := [*levels[:1], *filter(None, [lead])]:
        yield Guess("by", by, "a verdict for each; for a map, add the latitude and the longitude")
    else:
        dims = listed(dict.fromkeys(dim for first in forecasts for dim in first.other_dims)) or "none"
        yield left_open("by", [], f"Which dimensions make a group? There are {dims}.")
    if outcome.places is None and outcome.axes.latitude in outcome.other_dims:
        yield Guess("weight", "cos_lat", "cells count by their area")
    yield left_open("regions", ["global", "tropics"], "Do you want a verdict for whole regions?")
    are_chances = _are_chances(forecasts, outcome)
    if are_chances:
        yield Guess("score", "brier", "the outcome is 0 or 1, and the forecasts lie between")
    elif any(first.member_dim for first in forecasts):
        yield Guess("score", "crps", "there is an ensemble")
    elif is_direction(outcome):
        yield Guess("score", "angle", "the outcome is a direction")
    else:
        yield Guess("score", "rmse", "usual for amounts")
    yield method_guess(is_lagged=True, has_range=are_chances)
    yield _paths_guess(stored[0], by, models, variables)


def _open_questions(variables: Sequence[str]) -> Iterator[Guess]:
    """Ask which variables are compared, where that cannot be guessed."""
    question = f"Which variable holds what happened? There are {listed(variables, 12)}."
    yield needed("outcome", next(iter(variables), ""), question)
    yield left_open("forecasts", variables[1:], "Needed, if this source holds the forecasts too.")
    stores = {"one": "one.zarr", "two": "two.zarr"}
    yield left_open("forecasts_from", stores, "Needed, if each model has a store of its own.")
    yield Guess("score", "rmse", 'usual for fields; "crps" is for ensembles')
    yield method_guess(is_lagged=True, has_range=False)


def _is_empty(files: Sequence[Description]) -> bool:
    """Tell whether a variable is missing throughout a sample of the times of each file."""
    for stored in files:
        count = stored.array.sizes.get(stored.time_dim, 1)
        positions = np.unique(np.linspace(0, count - 1, min(count, _TIMES_SAMPLED)).astype(np.int64))
        if any(np.isfinite(stored.sample(position)).any() for position in positions[:, None]):
            return False
    return True


def _has_a_file_a_model(files: Sequence[Description]) -> bool:
    """Tell whether each of several files holds the very same times, leads and cells."""

    def extent(stored: Description) -> list[Any]:
        when = (stored.timing.instants, stored.timing.leads) if stored.timing else ()
        dims = (*stored.other_dims, *filter(None, [stored.member_dim]))
        where = (stored.places.ids, *(stored.places.position or ())) if stored.places else ()
        return [np.asarray(values).tolist() for values in (*when, *map(stored.values_along, dims), *where)]

    is_few_files = 1 < len({stored.part.location for stored in files}) == len(files) <= MOST_MODELS
    return is_few_files and all(extent(stored) == extent(files[0]) for stored in files)


def _of_one_grid(fields: Fields, spec: Spec) -> Iterator[Guess]:
    """Guess for a source that holds the outcome and all the models."""
    stated = [column for model in spec.forecasts for column in model.columns if column in fields]
    candidates = {name: files[0] for name, files in fields.items() if name not in stated}
    if spec.outcome in fields or (stated and len(candidates) == 1):
        chosen: tuple[str, str] | None = (
            spec.outcome or next(iter(candidates)),
            "it is the one variable left",
        )
    else:
        chosen = _outcome_among(candidates)
    if chosen is None or chosen[0] not in fields or len(fields) < 2:
        yield from _open_questions(list(fields))
        return
    name, reason = chosen
    outcome, others = fields[name], {other: files for other, files in fields.items() if other != name}
    others = {other: files for other, files in others.items() if not _is_empty(files)} or others
    units = {plain_units(outcome[0].units), None}
    forecasts = {
        other: files for other, files in others.items() if plain_units(files[0].units) in units
    } or others
    forecasts = {column: fields[column] for column in stated} or forecasts
    first_name, (first, *_) = next(iter(forecasts.items()))
    is_by_file = _has_a_file_a_model(forecasts[first_name])
    yield Guess("outcome", name, reason)
    if model := next((dim for dim in first.other_dims if dim in _MODEL_DIMENSIONS), None):
        forecasts = {first_name: forecasts[first_name]}
        yield Guess("model", model, "this dimension is named like one of models")
        yield Guess("value", first_name, "it lies along that dimension")
    elif is_by_file:
        yield Guess("model", "file", "the files hold the same times and places, so each is a model")
        if len(forecasts) > 1:
            yield needed(
                "value", first_name, f"Which variable is the forecast? There are {listed(forecasts)}."
            )
        else:
            yield Guess("value", first_name, "it is the one variable left that has values")
    else:
        yield Guess("forecasts", list(forecasts), "the other variables that change with time")
    models = [[stored] for stored in forecasts[first_name]] if is_by_file else list(forecasts.values())
    yield from _reading_guesses(models, outcome)
    count = first.array.sizes.get(model, len(models))
    yield from _judging_guesses(list(forecasts.values()), outcome[0], count)


def _shared(stores: Mapping[str, Fields]) -> list[str]:
    """Name the variables that every store has."""
    return [
        name for name in next(iter(stores.values()), ()) if all(name in fields for fields in stores.values())
    ]


def _of_stores(
    stores: Mapping[str, Fields], paths: Mapping[str, str], truth: str, reason: str, stated: str | None
) -> Iterator[Guess]:
    """Guess for a folder with a store for each model. `truth` holds the outcomes, for the `reason` given."""
    shared, models = _shared(stores), {store: fields for store, fields in stores.items() if store != truth}
    yield Guess("source", paths[truth], f"it holds the outcomes, since {reason}")
    yield Guess("forecasts_from", {store: paths[store] for store in models}, "the other stores")
    # Totals and directions need options that would spoil the other variables.
    plain = [
        name
        for name in shared
        if not is_direction(stores[truth][name][0])
        and not any(is_since_start(fields[name]) for fields in models.values())
    ]
    names = [stated] if stated in shared else plain or shared[:1]
    if len(names) > 1:
        yield Guess("variables", names, "every store has these")
    else:
        yield Guess("outcome", names[0], "every store has it")
    yield from _reading_guesses([fields[names[0]] for fields in models.values()], stores[truth][names[0]])
    stored = [fields[name] for fields in models.values() for name in names]
    yield from _judging_guesses(stored, stores[truth][names[0]][0], len(models), len(names))


def _by_store(parts: Sequence[Part], data: Any) -> tuple[dict[str, list[Part]], dict[str, str]]:
    """Group a folder's parts by the store, file or folder that they are in, and give the path of each."""
    groups: dict[str, list[Part]] = {}
    paths: dict[str, str] = {}
    if not isinstance(data, str | os.PathLike):
        return groups, paths
    is_glob = "*" in os.path.basename(data)
    given = os.path.dirname(data) if is_glob else os.fspath(data)
    root = absolute(given or ".")
    for part in parts:
        entry = os.path.relpath(str(part.location), root).split(os.sep)[0]
        name = os.path.splitext(entry)[0]
        groups.setdefault(name, []).append(part)
        paths[name] = scrubbed(os.path.join(given, entry))
    return groups, paths


def grid_guesses(engine: Engine, data: Any, spec: Spec) -> Iterator[Guess]:
    parts = open_parts(engine, data, spec, unnamed="value", lists_stores=False)
    groups, paths = _by_store(parts, data)
    stores = (
        {name: _fields(members, spec) for name, members in groups.items()}
        if 1 < len(groups) <= MOST_MODELS
        else {}
    )
    shared = _shared(stores)
    if shared and (chosen := _outcome_among({name: fields[shared[0]][0] for name, fields in stores.items()})):
        return _of_stores(stores, paths, *chosen, spec.outcome)
    return _of_one_grid(_fields(parts, spec), spec)
