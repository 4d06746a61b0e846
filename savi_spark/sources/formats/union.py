"""A table for each model, or a column for each variable, is read as one long table.

Each part is read by itself. Its columns are then renamed, and cast to a type that holds the values of all
parts, and it gets a constant column that says which model or variable it is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Column, Engine
from savi_spark.engines.types import INSTANT, portable
from savi_spark.folding.arrow_values import is_instant, is_list, is_number, is_text
from savi_spark.sources.formats.tables import RawTable, Request, SourceTable, no_such_column
from savi_spark.support.errors import InputError, listed


class UnionPart(NamedTuple):
    """A part of a union is a table, with its own names for some columns and values for those it lacks."""

    table: SourceTable
    renamed: Mapping[str, str]
    constants: Mapping[str, str]

    def request(self, whole: Request) -> Request:
        names = [self.renamed.get(name, name) for name in whole.names if name not in self.constants]
        return whole._replace(names=list(dict.fromkeys(names)), optional=(), conditions=())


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


class UnionTable(SourceTable):
    def __init__(self, engine: Engine, parts: Sequence[UnionPart]) -> None:
        self._engine, self.parts = engine, parts
        self.name = listed(dict.fromkeys(part.table.name for part in parts))
        self.notices = list(dict.fromkeys(notice for part in parts for notice in part.table.notices))

    def columns(self, request: Request) -> list[str]:
        return [*self.parts[0].table.columns(self.parts[0].request(request)), *self.parts[0].constants]

    def read(self, request: Request) -> RawTable:
        engine = self._engine
        raws = [part.table.read(part.request(request)) for part in self.parts]
        internal = {name: f"c{index}" for index, name in enumerate(request.names)}
        kinds: dict[str, set[pa.DataType]] = {}
        untyped = set()
        for part, raw in zip(self.parts, raws, strict=True):
            schema = engine.native_schema(raw.native)
            for name in set(request.names) - set(part.constants):
                if (its_name := part.renamed.get(name, name)) not in schema.names:
                    raise no_such_column(its_name, raw.offered or schema.names, f" in {part.table.name}")
                kinds.setdefault(name, set()).add(raw.stored_type(its_name, schema))
                if its_name in raw.untyped:
                    untyped.add(name)
        frames = []
        for part, raw in zip(self.parts, raws, strict=True):
            columns = {
                internal[name]: (part.renamed.get(name, name), _common_type(stored, name))
                for name, stored in kinds.items()
            }
            constants = {
                internal[name]: nw.lit(value) for name, value in part.constants.items() if name in internal
            }
            frames.append(
                engine.select(raw.native, columns).with_columns(**constants).select(*internal.values())
            )
        named = [Column(name, source) for name, source in internal.items()]
        native = engine.named(nw.concat(frames), named, restore_types=False)
        offered = [*request.names, *(raws[0].offered or engine.native_schema(raws[0].native).names)]
        stored_types = {name: next(iter(stored)) for name, stored in kinds.items() if len(stored) == 1}
        semicolons = any(raw.semicolons for raw in raws)
        notices = list(dict.fromkeys(notice for raw in raws for notice in raw.notices))
        return RawTable(
            native, frozenset(untyped), semicolons, offered, raws, notices=notices, stored_types=stored_types
        )
