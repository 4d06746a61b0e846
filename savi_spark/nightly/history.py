"""The `history` table records each discovery that comes or goes, and a run announces those changes.

A run adds to `history` before it writes the main table, and has announced its changes once it is in `runs`.
So whatever a crash has left between those steps is in `history`, and the next run takes it over.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Column, Frame
from savi_spark.engines.storage import STAMP_KEY, DeltaTable, Write
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COMPARISONS, HISTORY, RUN_ID, RUNS, ResultTable, unclashed
from savi_spark.folding.arrow_values import spelled, spelled_place
from savi_spark.folding.tables import STATE
from savi_spark.nightly import runs
from savi_spark.nightly.runs import Run
from savi_spark.nightly.state import Record
from savi_spark.store.output import FORMAT, Output

_CHANGE_COLUMNS = (RUN_ID, "started", "before", "after")
_MOST_LISTED = 10


class _Subject(NamedTuple):
    """A subject says what a row of the main table is about, and how its discovery is put into words."""

    models: tuple[str, ...]
    measure: str
    discovery: nw.Expr  # It gives the discovery as text, or null.
    describe: Callable[[Mapping[str, Any], str], str]  # It takes a row and its discovery.


def _beats(row: Mapping[str, Any], winner: str) -> str:
    loser = row["model_b"] if winner == row["model_a"] else row["model_a"]
    return f"{spelled(winner)} beats {spelled(loser)}"


_SUBJECTS = {
    COMPARISONS: _Subject(("model_a", "model_b"), "advantage", nw.col("discovery"), _beats),
    CALIBRATION: _Subject(
        ("model",),
        "bias",
        nw.when(nw.col("discovery")).then(nw.lit("miscalibrated")),
        lambda row, _: f"{spelled(row['model'])} has predictable errors",
    ),
}


def _as_text(frame: Frame, names: list[str]) -> Frame:
    return frame.with_columns(nw.col(names).cast(nw.String)) if names else frame


class History:
    """This compares tonight's discoveries with the stored ones, so make it before they are written."""

    def __init__(
        self, output: Output, existing: Mapping[str, DeltaTable], findings: Findings, earlier: Record | None
    ) -> None:
        self._output, self._engine, self._findings = output, output.engine, findings
        self._subject = subject = _SUBJECTS[findings.about.kind]
        taken = {*_CHANGE_COLUMNS, subject.measure}
        self._names = {key: unclashed(name, taken) for key, name in findings.keys.items()}
        self._key = [*findings.keys, *subject.models]
        self._stored: ResultTable | None = None
        if table := existing.get(HISTORY):
            self._stored = output.as_table(
                table.read_latest(), {name: key for key, name in self._names.items()}
            )
        now = findings.main.frame.select(*self._key, subject.measure, after=subject.discovery)
        standing = now.select(*self._key, before="after").drop_nulls("before")
        # It goes into the record, and can spare the next night a scan of the main table.
        self.digest = self._digest_of(standing)
        main, is_settled = existing.get(findings.about.kind), self._is_settled(existing, earlier)
        is_as_published = is_settled and self._has_same_discoveries(main, earlier)
        logged = announced = standing if is_as_published else self._published(main, now)
        pending = None if is_settled else self._pending(existing.get(RUNS), now)
        if pending is not None:
            logged, announced = (self._overlaid(logged, pending, side) for side in ("after", "before"))
        self._new = self._changes(logged, now)
        self._unannounced = self._new if pending is None else self._changes(announced, now)

    def _is_settled(self, existing: Mapping[str, DeltaTable], earlier: Record | None) -> bool:
        """Tell from signatures alone that no run has added to `history` since one that finished."""
        if earlier is None or not {HISTORY, RUNS} <= set(existing):
            return False
        was_quiet = runs.was_quiet(existing, self._findings.about.kind, earlier)
        has_no_news_left = was_quiet or runs.is_signed_by(existing[RUNS], earlier)
        # A later run would have committed the state before it added to `history`.
        return has_no_news_left and runs.is_signed_by(existing[STATE], earlier)

    def _digest_of(self, discoveries: Frame) -> str | None:
        """Digest the discoveries, if they are on this machine and go to a catalog, where scans are dear."""
        if not (self._output.catalog and self._engine.is_local(discoveries)):
            return None
        rows = pl.DataFrame(self._engine.collect(discoveries.sort(*self._key)))
        text = f"{self._findings.keys} {rows.schema} {rows.write_csv()}"
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def _has_same_discoveries(self, main: DeltaTable | None, earlier: Record | None) -> bool:
        """Tell, without a scan, that the stored main table has just tonight's discoveries."""
        if main is None or earlier is None or self.digest is None:
            return False
        return main.mark(STAMP_KEY) == earlier.run_id and earlier.discoveries == self.digest

    def _has_keys_of(self, frame: Frame, now: Frame) -> bool:
        then, wanted = frame.collect_schema(), now.collect_schema()
        return all(then.get(key) == wanted[key] for key in self._key)

    def _published(self, table: DeltaTable | None, now: Frame) -> Frame:
        """Read the discoveries in the main table, as the column `before`. Ignore a table with other keys."""
        if table is not None:
            stored = self._output.as_table(
                table.read_latest(), {name: key for key, name in self._findings.keys.items()}
            )
            first = [column.source for column in stored.columns][: len(self._key)]
            if sorted(map(str, first)) == sorted(self._key) and self._has_keys_of(stored.frame, now):
                standing = stored.frame.select(*self._key, before=self._subject.discovery).drop_nulls(
                    "before"
                )
                return self._engine.to_local(standing) if self._engine.is_local(now) else standing
        return now.select(*self._key, before="after").head(0)

    def _pending(self, runs_table: DeltaTable | None, now: Frame) -> Frame | None:
        """Return the rows of `history` that unfinished runs added since the last success, or None."""
        if self._stored is None or not set(self._key) <= set(self._stored.frame.columns):
            return None
        rows = self._stored.frame
        if (success := runs.last_success(self._output, runs_table)) is not None:
            rows = rows.filter(nw.col("started") > success)
        if not self._has_keys_of(rows, now) or not len(self._engine.collect(rows.select(RUN_ID).head(1))):
            return None
        return self._engine.keep(rows)

    def _overlaid(self, published: Frame, pending: Frame, side: str) -> Frame:
        """Return the discoveries as they were "before" the first pending run, or "after" the last."""
        started = nw.col("started").min() if side == "before" else nw.col("started").max()
        ends = pending.group_by(*self._key).agg(started)
        at_ends = self._engine.join(pending, ends, [*self._key, "started"], "semi").select(
            *self._key, before=side
        )
        return self._engine.concat(
            [self._engine.join(published, ends, self._key, "anti"), at_ends.drop_nulls("before")]
        )

    def _changes(self, then: Frame, now: Frame) -> Frame:
        """Give a row for each discovery that has come, gone or changed."""
        engine = self._engine
        columns = [*self._key, "before", "after", self._subject.measure]
        is_changed = (nw.col("before") != nw.col("after")).fill_null(
            nw.col("before").is_null() != nw.col("after").is_null()
        )
        present = engine.join(now, then, self._key, "left").filter(is_changed).select(*columns)
        gone = engine.join(then, now, self._key, "anti")
        return engine.keep(engine.concat([present, gone]))

    def announce(self, run: Run) -> None:
        """Put the counts of new and withdrawn discoveries, and the first few of each, in the run's record."""
        findings, changes = self._findings, self._unannounced
        totals = findings.rows(changes.select(nw.col("after", "before").count()))[0]
        run.new_discoveries, run.withdrawn_discoveries = totals["after"], totals["before"]
        for side, word in (("after", "new"), ("before", "withdrawn")):
            if not totals[side]:
                continue
            for row in findings.rows(changes.drop_nulls(side).sort(*self._key).head(_MOST_LISTED)):
                place = spelled_place(row, findings.keys)
                where = f" at {place}" if place else ""
                run.changes.append(f"  {word}: {self._subject.describe(row, row[side])}{where}")
            if totals[side] > _MOST_LISTED:
                run.changes.append(f"  ... and {totals[side] - _MOST_LISTED:,} more {word}")

    def write(self, run: Run, number: int, signature: str) -> None:
        """Add tonight's changes to `history`, or start that table."""
        writer = pl.DataFrame({RUN_ID: [run.run_id], "started": [run.started]})
        rows = self._engine.join(self._new, self._engine.small_frame(writer), [], "left")
        columns = [Column(name, key) for key, name in self._names.items()]
        columns += [
            Column(name, name) for name in (*self._subject.models, *_CHANGE_COLUMNS, self._subject.measure)
        ]
        write = Write(FORMAT, "append", number, note=signature)
        stored = self._stored
        if stored is not None:
            if not len(self._engine.collect(self._new.select("after").head(1))):
                return
            # A rebuild under other keys adds their columns. A key with two types becomes text.
            then, now = stored.frame.collect_schema(), rows.collect_schema()
            retyped = [key for key in self._names if then.get(key, now[key]) != now[key]]
            rows = _as_text(rows, retyped)
            if set(then) != set(now) or any(then[key] != nw.String for key in retyped):
                rows = self._engine.keep(self._engine.concat([_as_text(stored.frame, retyped), rows]))
                columns = [*(column for column in stored.columns if column not in columns), *columns]
                write = write._replace(mode="overwrite")
        self._output.write(HISTORY, ResultTable(rows, columns, []), write)
