"""What the options leave open is found in the rows, and filled in once.

A long table need not name its models, and `wis` need not name its quantile levels. `take_inventory` finds
them, with the values of the features that are text. A backtest's lags are likewise found by its layout.
`complete` is the one place where these enter the options, in a copy that is made for the fold. The archive's
options stay as they were resolved, so a nightly job can get the same copy from a stored inventory.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import as_numbers, is_list, is_text, spelled
from savi_spark.folding.canonical import FEATURE, MEMBER, MODEL, VALUE, Canonical, forecast_name, key_names
from savi_spark.folding.features import MOST_FEATURE_VALUES
from savi_spark.scores import Score, by_name
from savi_spark.scores._quantiles import PinballSum
from savi_spark.sources.archive import FORECASTS, Archive
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.lag_counting import HorizonLags
from savi_spark.sources.steps.long_format import LEVEL_DIGITS
from savi_spark.spec.kinds import MOST_VALUES, Forecast
from savi_spark.spec.options import MOST_MODELS, CalibrationSpec, Spec
from savi_spark.support.errors import InputError, listed, nearest
from savi_spark.support.notices import Notice, note

UNSHARED_LEVELS = note(
    "unshared_levels",
    "Some quantile levels are not scored, because some model or group lacks them.",
    "To choose the levels, pass `--score wis:LEVELS`.",
)


@dataclass(frozen=True)
class Inventory:
    """An inventory lists what the source holds, where the options do not say. A nightly job stores it."""

    models: list[str] | None = None
    # The quantile levels or classes in the column `member`.
    members: list[Any] | None = None
    # The number of values in a forecast that is a list.
    list_length: int | None = None
    # Quantile levels that are not scored, because some model or group lacks them.
    unshared: list[float] | None = None
    # The distinct values of each feature that is text.
    feature_values: dict[str, list[str]] | None = None
    # Whether `ids` were found to name requests, whose rows have been moved to one time.
    has_requests: bool = False


# Looking at the rows.


def take_inventory(archive: Archive, frame: Frame) -> Inventory:
    return replace(forecast_inventory(archive, frame), feature_values=feature_values(archive, frame))


def feature_values(archive: Archive, frame: Frame) -> dict[str, list[str]] | None:
    """List the distinct values of each tested feature that is text."""
    schema, found = archive.engine.schema(frame), {}
    for index, name in enumerate(archive.spec.tested_features):
        if is_text(schema.field(column := f"{FEATURE}{index}").type):
            distinct = frame.select(column).drop_nulls().unique().head(MOST_FEATURE_VALUES + 1)
            found[name] = sorted(archive.engine.collect(distinct)[column].to_pylist())
            if len(found[name]) > MOST_FEATURE_VALUES:
                raise InputError(
                    f"The feature {name!r} is text with over {MOST_FEATURE_VALUES} different values, such as "
                    f"{listed(map(spelled, found[name]), 3)}. Merge some with --derive, or move it to --by."
                )
    return found or None


def forecast_inventory(archive: Archive, frame: Frame) -> Inventory:
    """Find the length of forecasts that are lists and, in a long table, the models and their members."""
    engine, spec = archive.engine, archive.spec
    column = forecast_name(0) if spec.model is None else VALUE
    rows = frame.filter(~nw.col(column).is_null())
    length = None
    if is_list(engine.schema(frame).field(column).type):
        lengths = rows.select(nw.col(column).list.len()).filter(nw.col(column) > 0).head(1)
        length = next(iter(engine.collect(lengths)[0].to_pylist()), None)
    if spec.model is None:
        return Inventory(list_length=length)
    if spec.forecasts:
        models = _distinct(archive, rows.drop_nulls(MODEL), MODEL, MOST_VALUES)
        rows = rows.filter(nw.col(MODEL).is_in([model.columns[0] for model in spec.inputs]))
    else:
        models = _distinct(archive, rows, MODEL, MOST_MODELS)
    if spec.member is None or _stated_members(spec) != []:
        return Inventory(models, list_length=length)
    members = _distinct(archive, rows, MEMBER, MOST_VALUES)
    if spec.score_name != "wis" or not members:
        return Inventory(models, members, length)
    if len(as_numbers(map(str, members))) < len(members):
        raise InputError(
            f"Column {spec.member!r} must hold quantile levels, and has {listed(map(str, members))}. "
            "Choose rows with --filter."
        )
    shared, unshared = _levels(engine, spec, rows)
    return Inventory(models, shared, length, unshared or None)


def _distinct(archive: Archive, frame: Frame, name: str, most: int) -> list[Any]:
    values = archive.engine.collect(frame.select(name).unique().head(most + 1))[0].to_pylist()
    label = archive.columns[FORECASTS][name].name
    if len(values) > most:
        raise InputError(
            f"Column {label!r} has over {most:,} different values, which is the limit. Is it the right "
            "column?"
        )
    if None in values:
        other = " Or name the models with --forecasts." if name == MODEL else ""
        raise InputError(
            f"Column {label!r} is null in rows that hold a forecast. Fill it in, or remove them.{other}"
        )
    return sorted(values)


def _levels(engine: Engine, spec: Spec, rows: Frame) -> tuple[list[float], list[float]]:
    """List the levels that every model gives in most of its forecasts of every group, and the others."""
    key = [name for name in (*key_names(len(spec.by)), MODEL) if name in rows.columns]
    rounded = nw.col(MEMBER).cast(nw.Float64).round(LEVEL_DIGITS)
    counts = engine.keep(rows.with_columns(rounded).group_by(*key, MEMBER).agg(nw.len()))
    most = counts.group_by(*key).agg(most=nw.col("len").max())
    usual = engine.join(counts, most, key, "left").with_columns(
        usual=(2 * nw.col("len") > nw.col("most")).cast(nw.Int64)
    )
    # For each level, count the pairs of a group and a model that usually give it.
    totals = engine.collect(usual.group_by(MEMBER).agg(nw.col("usual").sum())).to_pydict()
    pairs_by_level = dict(zip(totals[MEMBER], totals["usual"], strict=True))
    all_pairs = engine.count(most)
    shared = sorted(level for level, count in pairs_by_level.items() if count == all_pairs)
    if not shared:
        raise InputError(
            f"No quantile level in {spec.member!r} is given by every model in every group. Choose models "
            "with --forecasts, or rows with --filter."
        )
    return shared, sorted(set(pairs_by_level) - set(shared))


def _stated_members(spec: Spec) -> Sequence[Any] | None:
    """List the levels or classes that the options name.

    The list is empty if the data must tell them. An ensemble's members need no list, and give None.
    """
    if spec.classes or (spec.score_name == "wis" and ":" not in str(spec.score)):
        return list(spec.classes)
    score = spec.score if isinstance(spec.score, Score) else by_name(spec.score or "brier")
    if isinstance(score, PinballSum) and len(score._levels):
        return [round(level, LEVEL_DIGITS) for level in score._levels.tolist()]
    return None if isinstance(score, PinballSum) or spec.threshold is not None else []


# Models that a nightly job names before the source has them. They are awaited, where `compare` refuses.


def _can_await(archive: Archive, absent: Collection[str]) -> bool:
    """Tell whether this is a nightly job that has a result without the `absent` models."""
    spec = archive.spec
    least = 1 if isinstance(spec, CalibrationSpec) else 2
    return archive.is_nightly and len(spec.models) - len(absent) >= least and spec.baseline not in absent


def awaited_columns(archive: Archive, raw: RawTable) -> dict[str, str]:
    """Map each column of the awaited models of a wide table to a column whose type it will have."""
    spec = archive.spec
    if spec.model is not None or not archive.is_nightly:
        return {}
    given = {*archive.engine.native_schema(raw.native).names, *(derived.name for derived in spec.derive)}
    absent = {index: model for index, model in enumerate(spec.inputs) if given.isdisjoint(model.columns)}
    present = [index for index, model in enumerate(spec.inputs) if given.issuperset(model.columns)]
    if not present or not _can_await(archive, [model.name for model in absent.values()]):
        return {}
    return {
        forecast_name(index, value): forecast_name(present[0])
        for index, model in absent.items()
        for value in range(len(model.columns))
    }


def absent_models(archive: Archive, inventory: Inventory, raw: RawTable | None = None) -> frozenset[str]:
    """Name the models that the options ask for and the source lacks.

    A long table shows them in its inventory. A wide one shows them only in the columns of its `raw` rows.
    """
    inputs = archive.spec.inputs
    if inventory.models is not None:
        return frozenset(model.name for model in inputs if model.columns[0] not in inventory.models)
    awaited = awaited_columns(archive, raw) if raw else {}
    return frozenset(model.name for index, model in enumerate(inputs) if forecast_name(index) in awaited)


# What follows from an inventory.


def models_to_read(archive: Archive, inventory: Inventory) -> list[str]:
    """List the values of a long table's column `model` that are compared, and refuse any that it lacks."""
    spec = archive.spec
    if inventory.models is None:
        return []
    if not inventory.models:
        raise InputError(f"The source is empty: {archive.tables[FORECASTS].name} has no forecasts.")
    absent = absent_models(archive, inventory)
    for model in spec.inputs:
        if len(model.columns) > 1 or (model.name in absent and not _can_await(archive, absent)):
            raise InputError(
                f"Column {spec.model!r} has no model {model.name!r}. {nearest(model.name, inventory.models)}"
            )
    return [model.columns[0] for model in spec.inputs] if spec.forecasts else inventory.models


def members_to_read(spec: Spec, inventory: Inventory) -> Sequence[Any] | None:
    """List the levels or classes that a long table's forecasts are made of, in their order."""
    if inventory.members is not None and spec.score_name != "wis" and not isinstance(spec.score, Score):
        raise InputError(
            f"Say what {spec.member!r} holds: classes (--classes), quantile levels (--score wis) "
            "or ensemble members (--score crps)."
        )
    return (inventory.members or _stated_members(spec)) if spec.member else None


def level_notices(inventory: Inventory) -> Iterator[Notice]:
    if inventory.members and inventory.unshared:
        scored, unscored = (
            listed([f"{level:g}" for level in levels], 30)
            for levels in (inventory.members, inventory.unshared)
        )
        yield UNSHARED_LEVELS(
            f"The quantile levels that all models and groups share are scored: {scored}. Not: {unscored}."
        )


def complete(
    archive: Archive,
    inventory: Inventory,
    schema: pa.Schema,
    *,
    lags: HorizonLags | None = None,
    forecasts: Sequence[Forecast] | None = None,
) -> Canonical:
    """Describe the canonical table with this schema, and fill in the models, levels and lag from its rows.

    `lags` are those that the layout's step has found. `forecasts` stand in for those that the options name,
    where a nightly job reconstructs an earlier run.
    """
    spec, counted_lags = archive.spec, archive.layout.lags
    named = spec.forecasts if forecasts is None else forecasts
    found: dict[str, Any] = {
        "forecasts": tuple(named or (Forecast(name, (name,)) for name in inventory.models or ()))
    }
    if inventory.members is not None and spec.score_name == "wis":
        found["score"] = "wis:" + ",".join(map(str, inventory.members))
    if lags is not None:
        found["lag"], counted_lags = lags.lag_option(spec), lags.in_use(spec)
    spec = replace(spec.without_sources(), **found)
    return Canonical.of(spec, schema, inventory.list_length, counted_lags, inventory.feature_values)
