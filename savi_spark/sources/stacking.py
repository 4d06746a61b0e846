"""A table for each model, or a column for each variable, read as one long table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Column, Engine
from savi_spark.engines.types import INSTANT, portable
from savi_spark.folding.columns import is_instant, is_list, is_number, is_text
from savi_spark.sources.grids.opening import refuse_grid
from savi_spark.sources.opening import open_table
from savi_spark.sources.reader import Raw, no_such_column
from savi_spark.sources.regions import VARIABLE, with_added_keys
from savi_spark.sources.tables import Request, SourceTable
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, listed

# The long table's own columns.
_MODEL, _FORECAST, _OUTCOME = "forecasts_from", "forecast of a variable", "outcome of a variable"


class Share(NamedTuple):
    """One table's part of a stack: its own names for some columns, and values for those that it lacks."""

    table: SourceTable
    renamed: Mapping[str, str]
    constants: Mapping[str, str]

    def request(self, whole: Request) -> Request:
        names = [self.renamed.get(name, name) for name in whole.names if name not in self.constants]
        return whole._replace(names=list(dict.fromkeys(names)), optional=())


def _common_type(kinds: set[pa.DataType], name: str) -> pa.DataType:
    kinds = {portable(kind) for kind in kinds}
    if len(kinds) == 1:
        return kinds.pop()
    if all(map(is_number, kinds)):
        return pa.int64() if all(map(pa.types.is_integer, kinds)) else pa.float64()
    if all(map(is_instant, kinds)):
        return INSTANT
    if any(map(is_text, kinds)) and not any(map(is_list, kinds)):
        return pa.large_string()
    raise InputError(
        f"Column {name!r} has the types {listed(sorted(map(str, kinds)))} in different sources. Convert one."
    )


class Stack(SourceTable):
    def __init__(self, engine: Engine, shares: Sequence[Share]) -> None:
        self._engine, self.shares = engine, shares
        self.name = listed(dict.fromkeys(share.table.name for share in shares))

    def columns(self, request: Request) -> list[str]:
        return [*self.shares[0].table.columns(self.shares[0].request(request)), *self.shares[0].constants]

    def read(self, request: Request) -> Raw:
        return self.joined(
            request, [(share, share.table.read(share.request(request))) for share in self.shares]
        )

    def joined(self, request: Request, parts: Sequence[tuple[Share, Raw]]) -> Raw:
        engine, internal = self._engine, {name: f"c{index}" for index, name in enumerate(request.names)}
        kinds: dict[str, set[pa.DataType]] = {}
        untyped = set()
        for share, raw in parts:
            schema = engine.native_schema(raw.native)
            for name in set(request.names) - set(share.constants):
                if (own := share.renamed.get(name, name)) not in schema.names:
                    raise no_such_column(own, raw.offered or schema.names, f" in {share.table.name}")
                kinds.setdefault(name, set()).add(schema.field(own).type)
                untyped |= {name} if own in raw.untyped else set()
        frames = []
        for share, raw in parts:
            columns = {
                internal[name]: (share.renamed.get(name, name), _common_type(own, name))
                for name, own in kinds.items()
            }
            constants = {
                internal[name]: nw.lit(value) for name, value in share.constants.items() if name in internal
            }
            frames.append(
                engine.select(raw.native, columns).with_columns(**constants).select(*internal.values())
            )
        named = [Column(name, own) for name, own in internal.items()]
        native = engine.named(nw.concat(frames), named, restore_types=False)
        raws = [raw for _, raw in parts]
        offered = [*request.names, *(raws[0].offered or engine.native_schema(raws[0].native).names)]
        return Raw(native, frozenset(untyped), any(raw.semicolons for raw in raws), offered, raws)


class Stacked(NamedTuple):
    forecasts: SourceTable
    outcomes: SourceTable
    spec: Spec
    with_outcomes: list[str]  # Columns that only the outcomes have.


def stack_models(engine: Engine, outcomes: SourceTable, spec: Spec) -> Stacked:
    """The options of a long table. Unless `on` says, outcomes are joined by all the keys that they have."""
    tables = {}
    for model, source in spec.forecasts_from:
        refuse_grid(source)
        tables[model] = open_table(engine, source, spec)
    keys = [
        name
        for name in (*spec.time, *spec.by, *spec.ids)
        if name not in with_added_keys(replace(spec, by=())).by
    ]
    beside = [name for name in (spec.weight, spec.where) if name]
    known = Request([*keys, *beside, *filter(None, (spec.outcome, spec.value)), *spec.variables])
    theirs, ours = outcomes.columns(known), next(iter(tables.values())).columns(known)
    on = spec.on or tuple(name for name in keys if name in theirs)
    if not spec.on and spec.time and spec.time[0] not in on:
        raise no_such_column(spec.time[0], theirs, f" in {outcomes.name}, to join the outcomes by. Pass --on")
    if spec.variables:
        shares = [
            Share(table, {_FORECAST: variable}, {_MODEL: model, VARIABLE: variable})
            for model, table in tables.items()
            for variable in spec.variables
        ]
        outcomes = Stack(
            engine, [Share(outcomes, {_OUTCOME: own}, {VARIABLE: own}) for own in spec.variables]
        )
        long = replace(spec, value=_FORECAST, outcome=_OUTCOME, on=(*on, VARIABLE))
    else:
        shares = [Share(table, {}, {_MODEL: model}) for model, table in tables.items()]
        long = replace(spec, value=spec.value or spec.outcome, on=on)
    long = replace(long, model=_MODEL, outcomes=outcomes.name).with_defaults(forecasts=list(tables))
    return Stacked(
        Stack(engine, shares),
        outcomes,
        long,
        [name for name in beside if name not in ours and name in theirs],
    )
