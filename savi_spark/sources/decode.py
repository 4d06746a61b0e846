"""The second stage, `decode`, takes an archive's rows to the canonical table.

The steps are named here in their order. Those in `row_by_row` need one row at a time, so a Spark worker or a
night can take them on a part of a table. Those in `decode` need all the rows of a case. Most steps only add
to a lazy query, which is run when the fold reads it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.canonical import Canonical
from savi_spark.sources.archive import FORECASTS, OUTCOMES, Archive, RowOptions
from savi_spark.sources.expressions.on_table import evaluate
from savi_spark.sources.formats.column_types import ReadAs, Role, labels_of
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import TypedTable, type_columns
from savi_spark.sources.inventory import (
    Inventory,
    absent_models,
    awaited_columns,
    complete,
    level_notices,
    members_to_read,
    models_to_read,
    take_inventory,
)
from savi_spark.sources.steps.long_format import pack, widen
from savi_spark.sources.steps.outcomes import join_outcomes
from savi_spark.sources.steps.periods import within_limits
from savi_spark.sources.steps.pushdown import narrow_scan, scan_is_the_filter
from savi_spark.sources.steps.requests import pair_requests
from savi_spark.sources.steps.rows import Rows
from savi_spark.support.notices import Notice


@dataclass(frozen=True)
class Contents:
    """What decoding has found in a source, without its rows."""

    inventory: Inventory
    # The source's columns that no option names.
    unused: Sequence[str]
    # The user's own types, for giving keys and times back as they came.
    native_types: Mapping[str, Any]
    # The named models that a nightly job's source does not have yet.
    awaited: frozenset[str]
    notices: Sequence[Notice]


def stored_contents(
    archive: Archive, inventory: Inventory, reading: Mapping[str, Any], decoded: Sequence[Contents] = ()
) -> Contents:
    """Give a night the contents of the whole source, from its record and from the parts it has `decoded`."""
    notices = [notice for part in decoded for notice in part.notices]
    awaited = absent_models(archive, inventory).union(*(part.awaited for part in decoded))
    return Contents(inventory, reading.get("unused", []), {}, awaited, (*notices, *level_notices(inventory)))


@dataclass(frozen=True)
class CanonicalTable:
    """A canonical table has its rows in `frame`, described by `canonical` and made from `tables`."""

    canonical: Canonical
    frame: Frame
    contents: Contents
    tables: Sequence[TypedTable]
    # Whether these are all the rows of the source, as against those that a night reads again.
    is_whole: bool

    @property
    def forecasts(self) -> TypedTable:
        return self.tables[FORECASTS]


def decode(
    archive: Archive, tables: Sequence[TypedTable] = (), known: Inventory | None = None
) -> CanonicalTable:
    """Take a source to the canonical table.

    The nightly job passes `tables` that it has read itself and, if they are only a part of the source, what
    is `known` of the whole.
    """
    engine, spec = archive.engine, archive.spec
    if not tables:
        raws = [table.read(archive.request(index)) for index, table in enumerate(archive.tables)]
        tables = [typed_table(archive, index, raw) for index, raw in enumerate(raws)]
    forecasts = tables[FORECASTS]
    inventory = known or take_inventory(archive, forecasts.frame)
    models, members = models_to_read(archive, inventory), members_to_read(spec, inventory)

    rows = Rows(forecasts.frame, archive.row_options[FORECASTS].typed_columns, models)
    rows = archive.layout.reshape(rows, spec)
    # In a plain long table, `ids` may name requests though no option says so.
    if known is None and archive.layout.name is None and spec.ids and spec.time:
        rows, has_requests = pair_requests(engine, rows, spec)
        inventory = replace(inventory, has_requests=has_requests)
    if spec.model is not None:
        rows = widen(engine, rows, members)
    if len(tables) > OUTCOMES:
        outcomes = Rows(tables[OUTCOMES].frame, archive.row_options[OUTCOMES].typed_columns)
        rows = join_outcomes(engine, rows, outcomes)
    rows = rows.without(Role.ID, Role.JOIN_KEY)

    inventory = replace(inventory, list_length=len(members)) if members else inventory
    canonical = complete(archive, inventory, engine.schema(rows.frame), lags=rows.lags)
    of_reading = [notice for table in tables if table.as_read for notice in table.as_read.notices]
    notices = (*rows.notices, *of_reading, *level_notices(inventory))
    awaited = absent_models(archive, inventory, forecasts.as_read)
    contents = Contents(inventory, forecasts.unused, forecasts.native_types, awaited, notices)
    return CanonicalTable(canonical, rows.frame, contents, tables, is_whole=known is None)


def row_by_row(
    engine: Engine,
    options: RowOptions,
    as_read: RawTable,
    earlier: Mapping[str, Any] | None,
    awaited: Mapping[str, str] | None = None,
) -> TypedTable:
    """Take the steps that need one row at a time, and so can run on a worker or on a night's new rows.

    `earlier` is the reading of the whole table, where these rows are a part of it.
    """
    raw = narrow_scan(engine, as_read, options.conditions)
    is_filtered = scan_is_the_filter(engine, raw, options.expressions)
    raw, operands = evaluate(engine, options.expressions, raw, earlier, is_filtered=is_filtered)
    typed = type_columns(engine, raw, options.columns, options.spec, earlier, awaited)
    frame = within_limits(engine, typed.frame, options.spec) if options.limits_times else typed.frame
    frame = pack(engine, _with_labels_as_text(frame, options), options.columns)
    for internal, key in options.added_keys.items():
        frame = key.add(engine, frame, internal)
    return replace(typed, frame=frame, reading=typed.reading | operands, as_read=as_read)


def typed_table(
    archive: Archive, index: int, raw: RawTable, earlier: Mapping[str, Any] | None = None
) -> TypedTable:
    """Take one of the archive's tables through the row-by-row steps."""
    awaited = awaited_columns(archive, raw) if index == FORECASTS else {}
    return row_by_row(archive.engine, archive.row_options[index], raw, earlier, awaited)


def _with_labels_as_text(frame: Frame, options: RowOptions) -> Frame:
    """Cast models' names to text, and likewise tested features that are true or false, which have no size."""
    labels = list(labels_of(options.columns, Role.MODEL))
    if options.spec.tested_features:
        types = frame.collect_schema()
        features = [name for name, column in options.columns.items() if column.read_as is ReadAs.FEATURE]
        labels += [name for name in features if types[name] == nw.Boolean]
    return frame.with_columns(nw.col(labels).cast(nw.String)) if labels else frame
