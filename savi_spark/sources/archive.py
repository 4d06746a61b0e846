"""A source and its options, as one canonical table."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame, Portions
from savi_spark.folding.batch import as_numbers
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.columns import (
    ALTERNATIVE,
    FEATURE,
    ISSUED,
    MEMBER,
    MODEL,
    OUTCOME,
    SCALE,
    VALUE,
    WEIGHT,
    WHERE,
    is_instant,
    is_number,
)
from savi_spark.scores import by_name
from savi_spark.scores._relative import ScaledAbsolute
from savi_spark.sources import reshaping
from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.contents import Contents, Survey
from savi_spark.sources.each import EachValue
from savi_spark.sources.expressions import Expressions
from savi_spark.sources.files import GRID, Files, find_files
from savi_spark.sources.grids.grid import Grid
from savi_spark.sources.grids.opening import is_grid, refuse_grid
from savi_spark.sources.layouts.horizons import HORIZON
from savi_spark.sources.layouts.hubverse import Hub, is_hub
from savi_spark.sources.layouts.nixtla import CUTOFF, Nixtla
from savi_spark.sources.long import LongTable
from savi_spark.sources.opening import open_table
from savi_spark.sources.periods import within_limits
from savi_spark.sources.portions import PortionReader, portions_of
from savi_spark.sources.preparing import Preparation
from savi_spark.sources.reader import Raw, Typed, Want
from savi_spark.sources.regions import TableRegions, with_added_keys
from savi_spark.sources.reshaping import LEVEL_DIGITS
from savi_spark.sources.stacking import stack_models
from savi_spark.sources.tables import Request, SourceTable
from savi_spark.sources.types import Role
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.locations import File, absolute


@dataclass(frozen=True)
class Assembled:
    canonical: Canonical
    frame: Frame
    contents: Contents
    parts: list[Typed]
    portions: Portions | None = None  # Of `frame`.

    @property
    def likes(self) -> dict[str, Any]:
        return self.parts[0].likes


class Archive:
    """`tables` holds the forecasts, and then the outcomes if they stand apart; `wants` goes with it."""

    def __init__(
        self,
        engine: Engine,
        source: Any,
        spec: Spec,
        *,
        extra: Mapping[str, Want] | None = None,
        needs_time: bool = True,
        is_tracked: bool = False,
    ) -> None:
        self.engine, self.notes = engine, list[str]()
        self.grid: Grid | None = None
        # Each of these adds a key, and repeats a row for each of its values.
        self._spreaders: list[TableRegions | EachValue] = []
        self._nixtla: Nixtla | None = None
        # The rounds that each value of the lag column stands for, where the source has counted them.
        self._lags: Mapping[float, int] | None = None
        # Columns beside the outcome that only the table of outcomes has.
        self._with_outcomes: list[str] = []
        spec.check_sources()
        if (
            isinstance(source, dict)
            and source
            and all(isinstance(own, str | os.PathLike) or is_grid(own) for own in source.values())
        ):
            raise InputError(
                "Pass a source for each model as forecasts_from, and the outcomes as the source."
            )
        is_path = isinstance(source, str | os.PathLike)
        if spec.layout is None and is_path and is_hub(absolute(source)):
            spec = replace(spec, layout="hubverse")
        self.tables: list[SourceTable]
        # A hub's files, listed before they are opened.
        self.listing: list[File] = []
        if spec.layout == "hubverse":
            if not is_path:
                raise InputError("The layout 'hubverse' takes the hub's folder.")
            self._list(source)
            hub = Hub(engine, absolute(source), spec)
            self.tables, spec, self.notes, self._lags = hub.tables, hub.spec, hub.notes, hub.lags
        else:
            table = None if is_grid(source) else open_table(engine, source, spec)
            if table is None or (isinstance(table, Files) and table.kind == GRID):
                if spec.each:
                    raise InputError("--each is for tables. On a grid, use --regions.")
                self.grid = Grid(engine, source, spec, lists_stores=is_tracked)
                self.tables, spec, self.notes = [self.grid], self.grid.spec, self.grid.understood
                self._lags = self.grid.lags
            else:
                spec = self._open_tables(table, spec)
        if self.grid is None:
            spec = self._with_added_keys(spec)
        spec.check(needs_time=needs_time)
        self.spec = spec
        self.wants = self._wants(extra or {})
        self.expressions = [self._expressions(part) for part in range(len(self.wants))]
        self.survey = Survey(engine, spec, self.wants[0], self.tables[0].name, awaits=is_tracked)

    def _expressions(self, part: int) -> Expressions:
        spec, wanted = self.spec, dict.fromkeys(want.name for want in self.wants[part].values())
        expressions = Expressions(spec.without_sources(), list(wanted), filters=part == 0)
        outcomes = (
            [spec.outcome]
            if spec.outcome
            else [own.name for own in self.wants[0].values() if own.role is Role.FORECAST]
        )
        for outcome in outcomes if expressions.steps else ():
            self.notes += [note for note in expressions.uses_of(outcome) if note not in self.notes]
        if part == 0 and spec.score_name == "crps":
            expressions.refuse_features_of_members()
        return expressions

    def _open_tables(self, table: SourceTable, spec: Spec) -> Spec:
        if spec.layout == "nixtla":
            self._nixtla = Nixtla(spec, table.columns(Request([CUTOFF])))
            spec, self.notes = self._nixtla.spec, self._nixtla.notes
        if spec.forecasts_from:
            stacked = stack_models(self.engine, table, spec)
            self.tables, self._with_outcomes = [stacked.forecasts, stacked.outcomes], stacked.with_outcomes
            spec = stacked.spec
        elif spec.variables:
            raise InputError("In tables, --variables needs a source for each model: pass --forecasts-from.")
        else:
            self.tables = [table]
            if spec.outcomes is not None:
                refuse_grid(spec.outcomes)
                self.tables.append(open_table(self.engine, spec.outcomes, spec))
        return spec

    def _with_added_keys(self, spec: Spec) -> Spec:
        if spec.regions:
            known = [*spec.by, *spec.time, *LATITUDES, *LONGITUDES]
            self._spreaders.append(TableRegions(spec.regions, self.tables[0].columns(Request(known))))
        if spec.each:
            self._spreaders.append(EachValue(spec.each))
        return with_added_keys(spec)

    def _list(self, *sources: Any) -> None:
        for source in sources:
            if isinstance(source, str | os.PathLike):
                self.listing += find_files(self.engine, absolute(source))[1]

    def _wants(self, extra: Mapping[str, Want]) -> list[dict[str, Want]]:
        spec = self.spec
        main = {
            f"k{i}": Want(name, Role.LAG if name == spec.lag else Role.KEY) for i, name in enumerate(spec.by)
        }
        main |= {f"t{i}": Want(name, Role.TIME) for i, name in enumerate(spec.time)}
        main |= {f"i{i}": Want(name, Role.KEY) for i, name in enumerate(spec.ids)}
        if self._nixtla:
            main = {key: want for key, want in main.items() if want.name != HORIZON} | self._nixtla.wants
        theirs = {}
        for i, pair in enumerate(spec.on):
            ours, _, other = pair.partition("=")
            role = Role.TIME if ours in (*spec.time, spec.issued) else Role.KEY
            main[f"j{i}"], theirs[f"j{i}"] = Want(ours, role), Want(other or ours, role)
        if spec.model is None:
            for i, model in enumerate(spec.inputs):
                main |= {f"f{i}_{j}": Want(name, Role.FORECAST) for j, name in enumerate(model.columns)}
        outcome = Want(spec.outcome, Role.LABEL if spec.classes else Role.OUTCOME) if spec.outcome else None
        if outcome:
            (theirs or main)[OUTCOME] = outcome
        optional = {
            MODEL: (spec.model, Role.LABEL),
            MEMBER: (spec.member, Role.LABEL if spec.classes else Role.KEY),
            VALUE: (spec.value, Role.FORECAST),
            WEIGHT: (spec.weight, Role.NUMBER),
            WHERE: (spec.where, Role.CONDITION),
            ISSUED: (spec.issued, Role.TIME),
            ALTERNATIVE: (spec.alternative, Role.FORECAST),
            SCALE: (_scale_column(spec), Role.NUMBER),
        }
        for key, (name, role) in optional.items():
            if isinstance(name, str):
                (theirs if name in self._with_outcomes else main)[key] = Want(name, role)
        main |= {f"{FEATURE}{i}": Want(name, Role.FEATURE) for i, name in enumerate(spec.tested_features)}
        for spreader in self._spreaders:
            del main[self._key_of(spreader.key)]
            main |= spreader.wants
        return [main | dict(extra), *([theirs] if theirs else [])]

    def _key_of(self, name: str) -> str:
        return f"k{self.spec.by.index(name)}"

    def request(self, part: int) -> Request:
        wants = self.wants[part]
        optional = [want.name for key, want in wants.items() if want.role is Role.FORECAST and key != VALUE]
        order_by = self.spec.time[0] if self.spec.time and part == 0 else None
        return Request(self.expressions[part].columns, optional, order_by)

    def _preparation(self, part: int) -> Preparation:
        spreaders = {self._key_of(own.key): own for own in self._spreaders}
        return Preparation(
            self.spec.without_sources(), self.wants[part], self.expressions[part], spreaders, part == 0
        )

    def typed(self, part: int, raw: Raw, memory: Mapping[str, Any] | None = None) -> Typed:
        preparation = self._preparation(part)
        raw, operands = preparation.evaluated(self.engine, raw, memory)
        typed = preparation.typed(self.engine, raw, memory, self._awaited(part, raw))
        return replace(typed, memory=typed.memory | operands)

    def _awaited(self, part: int, raw: Raw) -> dict[str, str]:
        """The columns of the models that a wide table lacks, if there is a comparison without them."""
        if part or self.spec.model is not None:
            return {}
        given, inputs = set(self.engine.native_schema(raw.native).names), list(enumerate(self.spec.inputs))
        absent = {index: model for index, model in inputs if given.isdisjoint(model.columns)}
        present = [index for index, model in inputs if given.issuperset(model.columns)]
        if not present or not self.survey.can_await([model.name for model in absent.values()]):
            return {}
        return {
            f"f{index}_{column}": f"f{present[0]}_0"
            for index, model in absent.items()
            for column in range(len(model.columns))
        }

    def read(self, raws: Sequence[Raw] | None = None) -> Assembled:
        """The whole archive. `raws` has each table's rows, if they have been pinned already."""
        raws = raws or [table.read(self.request(part)) for part, table in enumerate(self.tables)]
        parts = [self.typed(part, raw) for part, raw in enumerate(raws)]
        assembled = self.assemble(parts, self.survey.of(parts[0].frame))
        is_row_by_row = len(parts) == 1 and self.spec.model is None and self._nixtla is None
        if is_row_by_row and self.engine.takes_portions:
            return replace(assembled, portions=self._portions(raws[0], parts[0]))
        return assembled

    def _portions(self, raw: Raw, typed: Typed) -> Portions | None:
        files = raw.files and raw.files()
        if not files or not files.paths or not os.path.exists(files.paths[0]):
            return None
        used = [own for own in self.engine.native_schema(raw.native) if own.name in self.request(0).names]
        read = PortionReader(
            list(portions_of(files)), pa.schema(used), raw.untyped, self._preparation(0), typed.memory
        )
        return Portions(len(read.portions), read, files.paths[:1])

    def assemble(self, parts: list[Typed], contents: Contents) -> Assembled:
        engine, spec, frame = self.engine, self.survey.completed(contents), parts[0].frame
        labels, missing = {key: want.name for key, want in self.wants[0].items()}, as_numbers(spec.missing)
        for spreader in self._spreaders:
            labels = {key: name for key, name in labels.items() if key not in spreader.wants}
            labels[self._key_of(spreader.key)] = spreader.key
        if self._nixtla:
            frame, spec = self._nixtla.with_horizons(engine, frame, spec)
            frame = within_limits(engine, frame, spec)
        if spec.model is not None:
            members = (contents.members or self.survey.stated_members()) if spec.member else None
            if members and not isinstance(members[0], str):
                if not is_number(engine.schema(frame).field(MEMBER).type):
                    frame = frame.with_columns(nw.col(MEMBER).cast(nw.Float64))
                members = [round(float(member), LEVEL_DIGITS) for member in members]
            carried = [
                key
                for key in labels
                if key in (OUTCOME, WEIGHT, WHERE, ISSUED, ALTERNATIVE, SCALE) or key[0] == "x"
            ]
            models = [model.columns[0] for model in spec.inputs]
            frame = LongTable(engine, frame, labels, carried, models, members, missing).widened()
            if members:
                contents = replace(contents, list_length=len(members))
        if len(parts) > 1:
            carried_labels = {
                key: want.name for key, want in self.wants[1].items() if key not in self.join_labels
            }
            frame = reshaping.with_outcomes(
                engine, frame, parts[1].frame, self.join_labels, carried_labels, missing
            )
        frame = frame.drop([*self.join_labels, *(f"i{i}" for i in range(len(spec.ids)))])
        schema = engine.schema(frame)
        self._check_issued(schema)
        return Assembled(self.canonical(spec, schema, contents), frame, contents, parts)

    def canonical(self, spec: Spec, schema: pa.Schema, contents: Contents) -> Canonical:
        return Canonical.of(spec, schema, contents.list_length, self._lags, contents.feature_values)

    @property
    def join_labels(self) -> dict[str, str]:
        return {key: want.name for key, want in self.wants[0].items() if key[0] == "j"}

    def _check_issued(self, schema: pa.Schema) -> None:
        if ISSUED in schema.names and is_instant(schema.field(ISSUED).type) != is_instant(
            schema.field("t0").type
        ):
            raise InputError(
                f"{self.spec.issued!r} and {self.spec.time[0]!r} cannot be compared: one holds dates and the "
                "other numbers. Give both as dates, or both as numbers."
            )


def _scale_column(spec: Spec) -> str | None:
    score = by_name(spec.score) if spec.score_name == "mase" else spec.score
    column = score.column if isinstance(score, ScaledAbsolute) else None
    if column is not None and column == spec.outcome:
        raise InputError(
            "The scale of mase must be known when the forecast is made. For the outcome, use mape."
        )
    return column


def refuse_empty(archive: Archive, rows: int) -> None:
    if not rows:
        raise InputError(
            f"The source is empty: {archive.tables[0].name} has no rows. Check the path, or any filter, "
            "--since or --until."
        )
