"""The steps from a source to the canonical table are named here, in their order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.canonical import Canonical
from savi_spark.sources.archive import FORECASTS, OUTCOMES, Archive, RowOptions
from savi_spark.sources.formats.column_types import ReadAs, Role, labels_of
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import TypedTable, type_columns
from savi_spark.sources.inventory import Inventory
from savi_spark.sources.steps.expressions.on_table import evaluate
from savi_spark.sources.steps.outcomes import join_outcomes
from savi_spark.sources.steps.packing import pack
from savi_spark.sources.steps.periods import within_limits
from savi_spark.sources.steps.pushdown import narrow_scan, scan_is_the_filter
from savi_spark.sources.steps.requests import Requests
from savi_spark.sources.steps.rows import Rows
from savi_spark.sources.steps.widening import widen
from savi_spark.spec.options import Spec
from savi_spark.support.notices import Notice, as_notice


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


def stored_contents(archive: Archive, inventory: Inventory, reading: Mapping[str, Any]) -> Contents:
    """Give the contents that a night takes from its stored record, when it reads no row."""
    notices = [*(note for table in archive.tables for note in table.notes), *archive.survey.notes]
    unused, awaited = reading.get("unused", []), frozenset(archive.survey.awaited)
    return Contents(inventory, unused, {}, awaited, list(map(as_notice, notices)))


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
    engine, survey = archive.engine, archive.survey
    tables = tables or [typed_table(archive, index, raw) for index, raw in enumerate(archive.read())]
    inventory = known or survey.of(tables[FORECASTS].frame)
    rows = _rows(archive, tables, FORECASTS, survey.completed(inventory))
    outcomes = _rows(archive, tables, OUTCOMES, rows.spec) if len(tables) > OUTCOMES else None
    members = survey.members(inventory)

    rows = archive.layout.reshape(rows)
    if known is None and archive.layout.may_hold_requests and (paired := _paired_by_request(archive, rows)):
        rows, inventory = paired, replace(inventory, has_requests=True)
    rows = widen(engine, rows, members)
    rows = join_outcomes(engine, rows, outcomes)
    rows = rows.without(Role.ID, Role.JOIN_KEY)

    inventory = replace(inventory, list_length=len(members)) if members else inventory
    canonical = archive.canonical(rows.spec, engine.schema(rows.frame), inventory)
    contents = stored_contents(archive, inventory, tables[FORECASTS].reading)
    of_reading = [notice for table in tables if table.as_read for notice in table.as_read.notices]
    notices = [*map(as_notice, archive.layout.notes), *of_reading, *contents.notices]
    contents = replace(contents, native_types=tables[FORECASTS].native_types, notices=notices)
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
    awaited = {}
    if index == FORECASTS:
        given = archive.engine.native_schema(raw.native).names
        awaited = archive.survey.awaited_columns({*given, *(own.name for own in archive.spec.derive)})
    return row_by_row(archive.engine, archive.row_options[index], raw, earlier, awaited)


def _paired_by_request(archive: Archive, rows: Rows) -> Rows | None:
    """Give each request one time, if the table is plainly a log of requests. Where it only may be, warn."""
    requests = Requests(archive.engine, rows)
    tally = requests.tally_if_in_doubt()
    if tally is None:
        return None
    requests.refuse_traffic_split(tally)
    if tally.is_plainly_a_log:
        archive.layout.add_note(requests.note(tally))
        return replace(rows, frame=requests.at_earliest_times())
    if tally.scattered:
        archive.layout.add_note(requests.warning(tally))
    return None


def _rows(archive: Archive, tables: Sequence[TypedTable], index: int, spec: Spec) -> Rows:
    return Rows(tables[index].frame, archive.row_options[index].typed_columns, spec)


def _with_labels_as_text(frame: Frame, options: RowOptions) -> Frame:
    """Cast models' names to text, and likewise tested features that are true or false, which have no size."""
    labels = list(labels_of(options.columns, Role.MODEL))
    if options.spec.tested_features:
        types = frame.collect_schema()
        features = [name for name, own in options.columns.items() if own.read_as is ReadAs.FEATURE]
        labels += [name for name in features if types[name] == nw.Boolean]
    return frame.with_columns(nw.col(labels).cast(nw.String)) if labels else frame
