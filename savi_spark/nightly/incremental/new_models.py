"""Models may join a running job. Their pairs are folded from where they start, and old pairs are kept.

The stored states are widened to make room for the new pairs. If a new model's first forecast lies before some
group's checkpoint, the model is behind: its pairs are first caught up, by a separate fold that ends at the
checkpoints. From there on, old and new pairs are replayed together as on any night.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Frame
from savi_spark.folding.arrow_values import cells
from savi_spark.folding.canonical import MEMBER, MODEL, VALUE
from savi_spark.folding.plan import Plan
from savi_spark.folding.stored_states import CAUGHT_UP, CAUGHT_UP_ROOM, AddModels, can_add_models
from savi_spark.folding.tables import STATE
from savi_spark.nightly.changes.tracker import RebuildNeededError
from savi_spark.nightly.incremental.replay import Replay
from savi_spark.nightly.settings import MODELS_JOINED
from savi_spark.nightly.state import Record
from savi_spark.routing.running import fold_once, route_frame
from savi_spark.sources.archive import FORECASTS, Archive
from savi_spark.sources.decode import typed_table
from savi_spark.sources.formats.typed_table import load_schema
from savi_spark.sources.inventory import Inventory, complete, forecast_inventory
from savi_spark.sources.steps.periods import Window
from savi_spark.spec.kinds import Forecast


def _earlier_plan(archive: Archive, record: Record) -> Plan:
    """Reconstruct the plan of the stored run from its record."""
    inventory = Inventory(**record.contents)
    named = record.settings["forecasts"]
    forecasts = [Forecast(name, tuple(columns)) for name, columns in named]
    return Plan.of(complete(archive, inventory, load_schema(record.schema), forecasts=forecasts))


class NewModels:
    def __init__(self, replay: Replay, *, are_named: bool) -> None:
        """Find the new models' rows. Models that `are_named` in the job may have had rows all along."""
        self._replay, self._archive, self._engine = replay, replay.archive, replay.archive.engine
        self._old = _earlier_plan(self._archive, replay.stored.record)
        if not can_add_models(self._old) or not self._archive.layout.tracking().takes_new_models:
            raise RebuildNeededError(MODELS_JOINED)
        self._rows = self._named_rows() if are_named else nw.concat(replay.new_model_rows)
        self._start = self._first_time()
        self._is_behind = self._start is not None and replay.is_settled_at(self._start)
        spec = self._archive.spec
        # Catching up would need the states of references, features or a scale, and add paths and rejections.
        if self._is_behind and (
            spec.reference
            or spec.tested_features
            or self._old.canonical.running_scale
            or spec.paths
            or spec.skips_bad_rows
        ):
            raise RebuildNeededError(MODELS_JOINED)
        self.rows_read = 0

    def _named_rows(self) -> Frame:
        """Find the rows in which a newly named model has a forecast. Only its own columns need be read."""
        archive, replay, old = self._archive, self._replay, self._old.spec.inputs
        raw = replay.trackers[FORECASTS].read()
        replay.reading_notices += raw.notices
        typed = typed_table(archive, FORECASTS, raw)
        if not typed.has_types_of(replay.readings[FORECASTS], archive.columns[FORECASTS]):
            raise RebuildNeededError(MODELS_JOINED)
        new = {index: model for index, model in enumerate(archive.spec.inputs) if model not in old}
        if not new:
            raise RebuildNeededError(MODELS_JOINED)
        if archive.spec.model is not None:
            rows = typed.frame.filter(nw.col(MODEL).is_in([model.columns[0] for model in new.values()]))
            found = forecast_inventory(archive, rows)
            if found.members and (found.unshared or found.members != replay.inventory.members):
                raise RebuildNeededError(MODELS_JOINED)
            models = sorted({*(found.models or ()), *(replay.inventory.models or ())})
            replay.inventory = replace(replay.inventory, models=models)
            return rows
        replay.readings[FORECASTS] = typed.reading  # The forecasts' internal names have moved.
        stated = (~nw.col(f"f{index}_0").is_null() for index in new)
        return typed.frame.filter(nw.any_horizontal(*stated, ignore_nulls=True))

    def _first_time(self) -> Any:
        rows, period = self._rows, self._replay.stored.record.period
        if period is not None:
            rows = Window(self._archive.spec, self._replay.time_type).covered(rows, period)
        return cells(self._engine.collect(rows.select(nw.col("t0").min()))[0])[0]

    def change_points(self) -> list[Frame]:
        """Return the keys and times from which groups must be folded again for the new models."""
        replay = self._replay
        change_points = [] if self._start is None else [replay.after_checkpoints(self._start)]
        if self._archive.spec.model is None:
            return change_points
        # In a long table their rows change the old pairs too, unless an old model has the very same case.
        rows = replay.read(FORECASTS, self._start).frame
        names = [model.columns[0] for model in self._old.spec.inputs]
        case = [name for name in rows.columns if name not in (MODEL, MEMBER, VALUE)]
        known = rows.filter(nw.col(MODEL).is_in(names), ~nw.col(VALUE).is_null()).select(*case)
        return [*change_points, self._engine.join(self._rows, known, case, "anti").select(*replay.keys, "t0")]

    def states(self, plan: Plan) -> Frame:
        """Return the stored states, with the new pairs as they stand at each group's checkpoint."""
        engine, stored = self._engine, self._replay.stored.groups
        schema = engine.schema(stored)
        if self._is_behind:
            widened = engine.join(stored, self._caught_up(plan), self._replay.keys, "left")
        else:
            never = nw.when(nw.col("room") < 0)
            widened = stored.with_columns(
                never.then(nw.col("head")).alias(CAUGHT_UP), never.then(nw.col("room")).alias(CAUGHT_UP_ROOM)
            )
        return engine.map(widened, AddModels(self._old, plan), schema)

    def _caught_up(self, plan: Plan) -> Frame:
        """Fold the rows from the new models' first time up to each group's checkpoint."""
        replay = self._replay
        table = replay.rows_since(self._start)
        rows = self._engine.join(
            table.frame, replay.stored.groups.select(*replay.keys, "settled"), replay.keys, "inner"
        )
        rows = rows.filter(nw.col("t0") <= nw.col("settled")).select(*table.frame.columns)
        folded = fold_once(route_frame(self._engine, plan, rows))
        self.rows_read = folded.counts.rows_read
        named = nw.col("head").alias(CAUGHT_UP), nw.col("room").alias(CAUGHT_UP_ROOM)
        return folded.tables[STATE].select(*replay.keys, *named)
