"""The `state` table has a row for each group, and one that describes the run. Its commit decides a run.

A group's row holds its running sums, as the fold gave them. The other row holds the `Record`, as JSON. Two
runs that start from the same state commit under the same number, and Delta accepts each number only once. So
one of them wins, and the other stops before it has written anything.
"""

from __future__ import annotations

import json
import time
from dataclasses import asdict, dataclass
from typing import Any

import narwhals as nw
import polars as pl

from savi_spark.engines import computing
from savi_spark.engines.computing import Column, Frame
from savi_spark.engines.storage import STAMP_KEY, DeltaTable, Write
from savi_spark.findings.names import RUN_ID, ResultTable
from savi_spark.folding.arrow_values import cells
from savi_spark.folding.counts import Counts
from savi_spark.folding.tables import STATE
from savi_spark.store.output import STATE_FORMAT, Output
from savi_spark.support.errors import ConcurrentRunError, DamagedStateError
from savi_spark.support.failures import explained

_RECORD = "record"


@dataclass(frozen=True)
class Record:
    """A record describes the run that wrote the state. It is stored as JSON, with these fields as keys."""

    run_id: str
    origin: int  # The numbers of the state's commits count from this.
    started: str
    settings: dict[str, Any]
    positions: list[dict[str, Any]]  # These say how far each source table had been read.
    readings: list[dict[str, Any]]  # These say how each source table's columns were read.
    contents: dict[str, Any]
    schema: str
    groups: int
    answering: list[bool]  # These say whether each model has any forecast.
    # A state from an earlier release may lack any of the fields below, and one in format 1 lacks them all.
    number: int = 0  # The result tables were written under this number.
    rows: int = 0
    used: int = 0  # This counts the usable rows of the pair that has most.
    period: int | None = None  # The window ends with this period.
    paths_run: str | None = None  # The last run that wrote to `paths`.
    bytes_made: int | None = None  # The fold's tables, the state among them, had this size.
    alarms: dict[str, Any] | None = None  # With a champion, this holds the fields of an AlarmRecord.
    verdict: str | None = None  # It is kept so that an idle night can show it without reading the results.
    advice: str | None = None  # This is the verdict's line of advice, if there is a champion.
    warnings: list[str] | None = None  # These are the verdict's warnings.
    discoveries: str | None = None  # In a catalog, this is a digest of the discoveries.
    had_news: bool = True  # It is false if no discovery came or went, and there is no champion.

    @property
    def signature(self) -> str:
        """A run signs its commits to catalog tables, whose history is far cheaper to read than their rows."""
        return f"savi run {self.run_id}, started {self.started}"


def answering_models(counts: Counts) -> list[bool]:
    """Tell, for each model, whether any row has a forecast from it."""
    return [absent < counts.rows for absent in counts.absent]


@dataclass(frozen=True)
class Stored:
    """The stored state is the record of its run, and a row for each group."""

    record: Record
    groups: Frame


def load(output: Output, table: DeltaTable | None) -> Stored | None:
    """Read and check the stored state. Return None if no run has ever committed."""
    if table is None:
        return None
    engine = output.engine
    with explained("read it", engine.storage.options, DamagedStateError):
        # The version numbers this run's commit. Were it taken after the rows, it could be a rival's.
        version = table.version()
        frame = output.as_table(table.read(), {}).frame
        totals = engine.collect(
            frame.select(nw.len(), nw.col(_RECORD).count().alias("records"), nw.col(_RECORD).max())
        )
        rows, records, text = (column[0].as_py() for column in totals.columns)
        if not rows and version == 0:
            return None
    try:
        record = Record(**json.loads(text))
    except (TypeError, ValueError):
        raise DamagedStateError("It has no readable record of its run.") from None
    if records != 1 or rows - 1 != record.groups:
        raise DamagedStateError(f"It has {rows - records:,} groups, and its run wrote {record.groups:,}.")
    groups = frame.filter(nw.col(_RECORD).is_null()).drop(_RECORD, RUN_ID)
    if record.bytes_made is not None and computing.is_small(record.bytes_made):
        with explained("read it", engine.storage.options, DamagedStateError):
            groups = engine.to_local(groups)
    return Stored(record, groups)


def numbering(table: DeltaTable | None, stored: Stored | None) -> tuple[int, int]:
    """Return the origin of the state's numbers, and the number under which this run commits.

    Two runs that start from one state get the same number. Numbers follow the state table's version, so
    they keep rising even after that table is restored.
    """
    if table is not None and stored is not None:
        return stored.record.origin, stored.record.origin + table.version() + 2
    # A damaged state has already used some numbers, and the clock is above all of them.
    origin = 0 if table is None or table.version() == 0 else time.time_ns() // 1000
    return origin, origin + 1


def _is_written_by(output: Output, run_id: str) -> bool:
    """Tell whether the state table now holds one record, and that of this run."""
    if (table := output.open(STATE)) is None:
        return False
    if table.mark(STAMP_KEY) == run_id:
        return True
    with explained("read it", output.engine.storage.options, DamagedStateError):
        records = output.as_table(table.read_latest(), {}).frame.drop_nulls(_RECORD)
        return cells(output.engine.collect(records.select(RUN_ID))[RUN_ID]) == [run_id]


def commit(output: Output, groups: Frame, record: Record, number: int) -> None:
    """Write the state under `number`. Raise ConcurrentRunError if another run committed first."""
    record_row = output.engine.small_frame(pl.DataFrame({_RECORD: [json.dumps(asdict(record))]}))
    frame = output.engine.concat([groups, record_row])
    table = ResultTable(frame, [Column(name, name) for name in frame.columns], []).with_run_id(record.run_id)
    write = Write(STATE_FORMAT, number=number, note=record.signature, stamp=record.run_id)
    won = output.write(STATE, table, write)
    if won is None:
        won = _is_written_by(output, record.run_id)
    if not won:
        raise ConcurrentRunError(
            f"Another run of this job committed first, so this one stops. The tables in {output.name} are "
            "its."
        )
