"""A source is surveyed for what the options leave open: its models, levels, classes and features' values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import (
    FEATURE,
    MEMBER,
    MODEL,
    VALUE,
    as_numbers,
    forecast_name,
    is_list,
    is_text,
    key_names,
    spelled,
)
from savi_spark.folding.features import MOST_FEATURE_VALUES
from savi_spark.scores import Score, by_name
from savi_spark.scores._quantiles import PinballSum
from savi_spark.sources.formats.column_types import Columns
from savi_spark.sources.steps.widening import LEVEL_DIGITS
from savi_spark.spec.kinds import MOST_VALUES, Forecast
from savi_spark.spec.options import MOST_MODELS, CalibrationSpec, Spec
from savi_spark.support.errors import InputError, listed, nearest


@dataclass(frozen=True)
class Inventory:
    """An inventory lists what the source holds, where the options do not say."""

    models: list[str] | None = None
    members: list[Any] | None = None
    list_length: int | None = None
    # Quantile levels that are not scored, because some model or group lacks them.
    unshared: list[float] | None = None
    # The distinct values of each feature that is text.
    feature_values: dict[str, list[str]] | None = None
    # Whether `ids` were found to name requests, whose rows have been moved to one time.
    has_requests: bool = False


class Survey:
    def __init__(self, engine: Engine, spec: Spec, columns: Columns, source: str, *, awaits: bool) -> None:
        """Prepare a survey. With `awaits`, as in a nightly job, a named model may have no rows yet."""
        self._engine, self._spec, self._columns = engine, spec, columns
        self._source, self._awaits = source, awaits
        self.awaited: set[str] = set()
        self.models_seen: list[str] = []
        self.notes: list[str] = []

    def can_await(self, absent: Sequence[str]) -> bool:
        """Tell whether there can be a result without the `absent` models. If so, record them as awaited."""
        spec = self._spec
        least = 1 if isinstance(spec, CalibrationSpec) else 2
        can = self._awaits and len(spec.models) - len(absent) >= least and spec.baseline not in absent
        if can:
            self.awaited.update(absent)
        return can

    def awaited_columns(self, given: set[str]) -> dict[str, str]:
        """Map the columns of the models that a wide table lacks to one of a model that it has."""
        if self._spec.model is not None:
            return {}
        inputs = list(enumerate(self._spec.inputs))
        absent = {index: model for index, model in inputs if given.isdisjoint(model.columns)}
        present = [index for index, model in inputs if given.issuperset(model.columns)]
        if not present or not self.can_await([model.name for model in absent.values()]):
            return {}
        return {
            forecast_name(index, value): forecast_name(present[0])
            for index, model in absent.items()
            for value in range(len(model.columns))
        }

    def members(self, inventory: Inventory) -> Sequence[Any] | None:
        """List the levels or classes that a long table's forecasts are made of, in their order."""
        return (inventory.members or self.stated_members()) if self._spec.member else None

    def _distinct(self, frame: Frame, name: str, most: int) -> list[Any]:
        values = self._engine.collect(frame.select(name).unique().head(most + 1))[0].to_pylist()
        label = self._columns[name].name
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

    def feature_values(self, frame: Frame) -> dict[str, list[str]] | None:
        schema, found = self._engine.schema(frame), {}
        for index, name in enumerate(self._spec.tested_features):
            if is_text(schema.field(column := f"{FEATURE}{index}").type):
                distinct = frame.select(column).drop_nulls().unique().head(MOST_FEATURE_VALUES + 1)
                found[name] = sorted(self._engine.collect(distinct)[column].to_pylist())
                if len(found[name]) > MOST_FEATURE_VALUES:
                    raise InputError(
                        f"The feature {name!r} is text with over {MOST_FEATURE_VALUES} different values, "
                        f"such as {listed(map(spelled, found[name]), 3)}. Merge some with --derive, or move "
                        "it to --by."
                    )
        return found or None

    def of(self, frame: Frame) -> Inventory:
        return replace(self.forecast_inventory(frame), feature_values=self.feature_values(frame))

    def forecast_inventory(self, frame: Frame) -> Inventory:
        spec = self._spec
        column = "f0_0" if spec.model is None else VALUE
        kind = self._engine.schema(frame).field(column).type
        inventory = Inventory()
        forecast_rows = frame.filter(~nw.col(column).is_null())
        if is_list(kind):
            lengths = forecast_rows.select(nw.col(column).list.len()).filter(nw.col(column) > 0).head(1)
            inventory = Inventory(list_length=next(iter(self._engine.collect(lengths)[0].to_pylist()), None))
        if spec.model is None:
            return inventory
        if spec.forecasts:
            inventory = replace(
                inventory, models=self._distinct(forecast_rows.drop_nulls(MODEL), MODEL, MOST_VALUES)
            )
            forecast_rows = forecast_rows.filter(
                nw.col(MODEL).is_in([model.columns[0] for model in spec.inputs])
            )
        else:
            inventory = replace(inventory, models=self._distinct(forecast_rows, MODEL, MOST_MODELS))
        if spec.member is None or self.stated_members() != []:
            return inventory
        members = self._distinct(forecast_rows, MEMBER, MOST_VALUES)
        if spec.score_name != "wis" or not members:
            return replace(inventory, members=members)
        if len(as_numbers(map(str, members))) < len(members):
            raise InputError(
                f"Column {spec.member!r} must hold quantile levels, and has {listed(map(str, members))}. "
                "Choose rows with --filter."
            )
        shared, unshared = self._levels(forecast_rows)
        return replace(inventory, members=shared, unshared=unshared or None)

    def _levels(self, rows: Frame) -> tuple[list[float], list[float]]:
        """List the levels that every model gives in most of its forecasts of every group, and the others."""
        engine, key = self._engine, [*key_names(len(self._spec.by)), MODEL]
        key = [name for name in key if name in rows.columns]
        level = nw.col(MEMBER).cast(nw.Float64).round(LEVEL_DIGITS)
        counts = engine.keep(rows.with_columns(level).group_by(*key, MEMBER).agg(nw.len()))
        most = counts.group_by(*key).agg(most=nw.col("len").max())
        usual = engine.join(counts, most, key, "left").with_columns(
            usual=(2 * nw.col("len") > nw.col("most")).cast(nw.Int64)
        )
        # For each level, count the pairs of a group and a model that usually give it.
        totals = engine.collect(usual.group_by(MEMBER).agg(nw.col("usual").sum())).to_pydict()
        pairs_by_level = dict(zip(totals[MEMBER], totals["usual"], strict=True))
        all_pairs = engine.count(most)
        shared = sorted(own for own, count in pairs_by_level.items() if count == all_pairs)
        if not shared:
            raise InputError(
                f"No quantile level in {self._spec.member!r} is given by every model in every group. Choose "
                "models with --forecasts, or rows with --filter."
            )
        return shared, sorted(set(pairs_by_level) - set(shared))

    def stated_members(self) -> Sequence[Any] | None:
        """List the levels or classes that the options name.

        The list is empty if the data must tell them. An ensemble's members need no list, and give None.
        """
        spec = self._spec
        if spec.classes or (spec.score_name == "wis" and ":" not in str(spec.score)):
            return list(spec.classes)
        score = spec.score if isinstance(spec.score, Score) else by_name(spec.score or "brier")
        if isinstance(score, PinballSum) and len(score._levels):
            return [round(level, LEVEL_DIGITS) for level in score._levels.tolist()]
        return None if isinstance(score, PinballSum) or spec.threshold is not None else []

    def completed(self, inventory: Inventory, forecasts: Sequence[Forecast] | None = None) -> Spec:
        """Complete the spec with the models, levels and classes that the data has supplied.

        `forecasts`, if given, stand in for those that the spec names.
        """
        spec = self._spec if forecasts is None else replace(self._spec, forecasts=tuple(forecasts))
        if inventory.models is None:
            return spec
        self.models_seen = inventory.models
        if not spec.forecasts:
            spec = replace(spec, forecasts=tuple(Forecast(name, (name,)) for name in inventory.models))
        if not inventory.models:
            raise InputError(f"The source is empty: {self._source} has no forecasts.")
        absent = [model.name for model in spec.inputs if model.columns[0] not in inventory.models]
        for model in spec.inputs:
            if len(model.columns) > 1 or (model.name in absent and not self.can_await(absent)):
                raise InputError(
                    f"Column {spec.model!r} has no model {model.name!r}. "
                    f"{nearest(model.name, inventory.models)}"
                )
        if inventory.members is not None and spec.score_name == "wis":
            scored, unscored = (
                listed([f"{own:g}" for own in levels], 30)
                for levels in (as_numbers(map(str, inventory.members)), inventory.unshared or ())
            )
            note = (
                f"The quantile levels that all models and groups share are scored: {scored}. Not: {unscored}."
            )
            self.notes = [note] if inventory.unshared else []
            return replace(spec, score="wis:" + ",".join(map(str, inventory.members)))
        if inventory.members is not None and not isinstance(spec.score, Score):
            raise InputError(
                f"Say what {spec.member!r} holds: classes (--classes), quantile levels (--score wis) "
                "or ensemble members (--score crps)."
            )
        return spec
