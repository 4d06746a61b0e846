"""A source and its options, as one canonical table."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.batch import as_numbers
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.columns import (
    ALTERNATIVE,
    ISSUED,
    OUTCOME,
    WEIGHT,
    WHERE,
    is_instant,
    is_list,
    is_number,
)
from savi_spark.scores import Score, by_name
from savi_spark.scores._quantiles import PinballSum
from savi_spark.sources import reader, reshaping
from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.expressions import Expressions
from savi_spark.sources.grids.grid import Grid
from savi_spark.sources.grids.opening import is_grid, refuse_grid
from savi_spark.sources.layouts.horizons import HORIZON
from savi_spark.sources.layouts.hubverse import is_hub, open_hub
from savi_spark.sources.layouts.nixtla import NIXTLA_WANTS, nixtla_defaults, nixtla_horizons
from savi_spark.sources.periods import within_limits
from savi_spark.sources.reader import OPERANDS, Raw, Typed, Want
from savi_spark.sources.regions import REGION, TableRegions, with_added_keys
from savi_spark.sources.reshaping import MEMBER, MODEL, VALUE
from savi_spark.sources.stacking import stack_models
from savi_spark.sources.tables import GRID, PATH_COLUMN, Files, Request, SourceTable, find_files, open_table
from savi_spark.sources.types import Role
from savi_spark.spec.kinds import MOST_VALUES, Forecast
from savi_spark.spec.options import MOST_MODELS, Spec
from savi_spark.support.errors import InputError, nearest
from savi_spark.support.locations import File, absolute


@dataclass(frozen=True)
class Contents:
    """What a long table holds, or how long a list column is, where the options do not say."""

    models: list[str] | None = None
    members: list[Any] | None = None
    list_length: int | None = None


@dataclass(frozen=True)
class Assembled:
    canonical: Canonical
    frame: Frame
    contents: Contents
    parts: list[Typed]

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
        self._regions: TableRegions | None = None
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
            forecasts, outcomes, spec = open_hub(engine, absolute(source), spec)
            self.tables = [forecasts, outcomes]
        else:
            table = None if is_grid(source) else open_table(engine, source, spec)
            if table is None or (isinstance(table, Files) and table.kind == GRID):
                self.grid = Grid(engine, source, spec, lists_stores=is_tracked)
                self.tables, spec, self.notes = [self.grid], self.grid.spec, self.grid.notes
            else:
                spec = self._open_tables(table, spec)
        if self.grid is None:
            spec = self._with_regions(spec)
        spec.check(needs_time=needs_time)
        self.spec = spec
        self.wants = self._wants(extra or {})
        self.expressions = [self._expressions(part) for part in range(len(self.wants))]
        # A nightly job may name a model before its first row.
        self._awaits_models, self.awaited = is_tracked, set[str]()

    def _expressions(self, part: int) -> Expressions:
        spec, wanted = self.spec, dict.fromkeys(want.name for want in self.wants[part].values())
        expressions = Expressions(spec, list(wanted), filters=part == 0)
        outcomes = (
            [spec.outcome]
            if spec.outcome
            else [own.name for own in self.wants[0].values() if own.role is Role.FORECAST]
        )
        for outcome in outcomes if expressions.steps else ():
            expressions.refuse_uses_of(outcome)
        return expressions

    def _open_tables(self, table: SourceTable, spec: Spec) -> Spec:
        if spec.layout == "nixtla":
            spec = nixtla_defaults(spec)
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

    def _with_regions(self, spec: Spec) -> Spec:
        if spec.regions:
            known = [*spec.by, *spec.time, *LATITUDES, *LONGITUDES]
            self._regions = TableRegions(spec.regions, self.tables[0].columns(Request(known)))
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
        if spec.layout == "nixtla":
            main = {key: want for key, want in main.items() if want.name != HORIZON} | NIXTLA_WANTS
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
        }
        for key, (name, role) in optional.items():
            if isinstance(name, str):
                (theirs if name in self._with_outcomes else main)[key] = Want(name, role)
        if self._regions:
            del main[self._region_key]
            main |= self._regions.wants
        return [main | dict(extra), *([theirs] if theirs else [])]

    @property
    def _region_key(self) -> str:
        return f"k{self.spec.by.index(REGION)}"

    def request(self, part: int) -> Request:
        wants = self.wants[part]
        optional = [want.name for key, want in wants.items() if want.role is Role.FORECAST and key != VALUE]
        order_by = self.spec.time[0] if self.spec.time and part == 0 else None
        return Request(self.expressions[part].columns, optional, order_by)

    def typed(self, part: int, raw: Raw, memory: Mapping[str, Any] | None = None) -> Typed:
        operands = {}
        if self.expressions[part].steps:
            known = memory and memory.get(OPERANDS)
            raw, operands[OPERANDS] = self.expressions[part].evaluate(self.engine, raw, known, [PATH_COLUMN])
        typed = reader.read(self.engine, raw, self.wants[part], self.spec, memory, self._awaited(part, raw))
        typed = replace(typed, memory=typed.memory | operands)
        if part == 0 and self.spec.layout != "nixtla":  # A horizon is counted in its whole window.
            typed = replace(typed, frame=within_limits(self.engine, typed.frame, self.spec))
        if MODEL in self.wants[part]:
            typed = replace(typed, frame=typed.frame.with_columns(nw.col(MODEL).cast(nw.String)))
        if self._regions and part == 0:
            frame = self._regions.spread(self.engine, typed.frame, self._region_key, is_whole=memory is None)
            typed = replace(typed, frame=frame)
        return typed

    def _awaited(self, part: int, raw: Raw) -> dict[str, str]:
        """The columns of the models that a wide table lacks, if there is a comparison without them."""
        if not self._awaits_models or part or self.spec.model is not None:
            return {}
        given, inputs = set(self.engine.native_schema(raw.native).names), list(enumerate(self.spec.inputs))
        absent = {index: model for index, model in inputs if given.isdisjoint(model.columns)}
        present = [index for index, model in inputs if given.issuperset(model.columns)]
        if not present or not self._can_await([model.name for model in absent.values()]):
            return {}
        return {
            f"f{index}_{column}": f"f{present[0]}_0"
            for index, model in absent.items()
            for column in range(len(model.columns))
        }

    def _can_await(self, absent: Sequence[str]) -> bool:
        enough = len(self.spec.models) - len(absent) >= 2
        can = self._awaits_models and enough and self.spec.baseline not in absent
        self.awaited.update(absent if can else ())
        return can

    def read(self) -> Assembled:
        parts = [self.typed(part, table.read(self.request(part))) for part, table in enumerate(self.tables)]
        return self.assemble(parts, self.survey(parts[0].frame))

    def _distinct(self, frame: Frame, name: str, most: int) -> list[Any]:
        values = self.engine.collect(frame.select(name).unique().head(most + 1))[0].to_pylist()
        label = self.wants[0][name].name
        if len(values) > most:
            raise InputError(
                f"Column {label!r} has over {most:,} different values, which is the limit. Is it the right "
                "column?"
            )
        if None in values:
            raise InputError(
                f"Column {label!r} is null in rows that hold a forecast. Fill it in, or remove them."
            )
        return sorted(values)

    def survey(self, frame: Frame) -> Contents:
        spec = self.spec
        column = "f0_0" if spec.model is None else VALUE
        kind, contents = self.engine.schema(frame).field(column).type, Contents()
        stated = frame.filter(~nw.col(column).is_null())
        if is_list(kind):
            lengths = stated.select(nw.col(column).list.len()).filter(nw.col(column) > 0).head(1)
            contents = Contents(list_length=next(iter(self.engine.collect(lengths)[0].to_pylist()), None))
        if spec.model is None:
            return contents
        models = self._distinct(stated, MODEL, MOST_VALUES if spec.forecasts else MOST_MODELS)
        names = [model.columns[0] for model in spec.inputs] if spec.forecasts else models
        members = None
        if spec.member is not None and self._stated_members() == []:
            members = self._distinct(stated.filter(nw.col(MODEL).is_in(names)), MEMBER, MOST_VALUES)
        return replace(contents, models=models, members=members)

    def _stated_members(self) -> Sequence[Any] | None:
        """The levels or classes that the options name; none if the data must tell; None for an ensemble."""
        spec = self.spec
        if spec.classes or (spec.score_name in ("wis", "weighted_interval") and ":" not in str(spec.score)):
            return list(spec.classes)
        score = spec.score if isinstance(spec.score, Score) else by_name(spec.score or "brier")
        if isinstance(score, PinballSum) and len(score._levels):
            return [round(level, 6) for level in score._levels.tolist()]
        return None if isinstance(score, PinballSum) or spec.threshold is not None else []

    def completed(self, contents: Contents, forecasts: Sequence[Forecast] | None = None) -> Spec:
        """The spec with the models, levels and classes that the data has supplied.

        `forecasts` stand in for those that it names.
        """
        spec = self.spec if forecasts is None else replace(self.spec, forecasts=tuple(forecasts))
        if contents.models is None:
            return spec
        if not spec.forecasts:
            spec = replace(spec, forecasts=tuple(Forecast(name, (name,)) for name in contents.models))
        if not contents.models:
            raise InputError(f"The source is empty: {self.tables[0].name} has no forecasts.")
        absent = [model.name for model in spec.inputs if model.columns[0] not in contents.models]
        for model in spec.inputs:
            if len(model.columns) > 1 or (model.name in absent and not self._can_await(absent)):
                raise InputError(
                    f"Column {spec.model!r} has no model {model.name!r}. "
                    f"{nearest(model.name, contents.models)}"
                )
        if contents.members is not None and spec.score_name in ("wis", "weighted_interval"):
            return replace(spec, score="wis:" + ",".join(map(str, contents.members)))
        if contents.members is not None and not isinstance(spec.score, Score):
            raise InputError(
                f"Say what {spec.member!r} holds: classes (--classes), quantile levels (--score wis) "
                "or ensemble members (--score crps)."
            )
        return spec

    def assemble(self, parts: list[Typed], contents: Contents) -> Assembled:
        engine, spec, frame = self.engine, self.completed(contents), parts[0].frame
        labels, missing = {key: want.name for key, want in self.wants[0].items()}, as_numbers(spec.missing)
        if self._regions:
            labels = {key: name for key, name in labels.items() if key not in self._regions.wants}
            labels[self._region_key] = REGION
        if spec.layout == "nixtla":
            frame, spec = nixtla_horizons(engine, frame, spec)
            frame = within_limits(engine, frame, spec)
        if spec.model is not None:
            members = (contents.members or self._stated_members()) if spec.member else None
            if members and not isinstance(members[0], str):
                if not is_number(engine.schema(frame).field(MEMBER).type):
                    frame = frame.with_columns(nw.col(MEMBER).cast(nw.Float64))
                members = [round(float(member), 6) for member in members]
            carried = [
                key for key in labels if key in (OUTCOME, WEIGHT, WHERE, ISSUED, ALTERNATIVE) or key[0] == "x"
            ]
            models = [model.columns[0] for model in spec.inputs]
            frame = reshaping.widen(engine, frame, labels, carried, models, members, missing)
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
        return Canonical.of(spec, schema, contents.list_length, self.grid.lags if self.grid else None)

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


def refuse_empty(archive: Archive, rows: int) -> None:
    if not rows:
        raise InputError(
            f"The source is empty: {archive.tables[0].name} has no rows. Check the path, or any filter, "
            "--since or --until."
        )
