"""The nightly protocol.

1. Pin the source, find what changed since the stored run, and fold it. Nothing is written yet.
2. Commit `state` under the next run number. Only one run can, and that commit decides the run.
3. Write each result table under the same number, so that a slower, earlier run cannot overwrite it.
4. Log the success in `runs`. Without that row, the next run writes the results again.
"""

from __future__ import annotations

import datetime
import time
import uuid
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Folded, Frame
from savi_spark.engines.storage import DeltaTable, Since, Write
from savi_spark.findings.about import About
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import ABOUT, COMPARISONS, MODEL_SETS, OVERALL, Names, ResultTable
from savi_spark.findings.result_tables import findings_of
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.columns import cells, time_names
from savi_spark.folding.plan import Plan
from savi_spark.folding.schemas import PATHS, STATE
from savi_spark.sources.archive import Archive, Contents, refuse_empty
from savi_spark.sources.reader import dump_schema, load_schema
from savi_spark.store import runs, state
from savi_spark.store.changes import UnplacedError
from savi_spark.store.job import Job, reason_to_rebuild, reason_to_republish, settings_of
from savi_spark.store.output import FORMAT, RUNS, Output
from savi_spark.store.replay import Replay, Scope
from savi_spark.store.runs import Run
from savi_spark.store.trackers import trackers_of
from savi_spark.support.errors import ConcurrentRunError, DamagedStateError, SaviError, counted
from savi_spark.support.failures import brief, explained, is_outside_failure
from savi_spark.support.locations import scrubbed


@dataclass(frozen=True)
class _Work:
    """A fold that is ready to be committed. `scope` is set if it continued from the stored state."""

    plan: Plan
    folded: Folded
    contents: Contents
    positions: list[dict[str, Any]]
    readings: list[dict[str, Any]]
    resumed: bool = False
    scope: Scope | None = None


def run_job(engine: Engine, job: Job, rebuild: bool) -> Run:
    output = Output(engine, job.locate(engine, job.output, schema=True))
    source = job.locate(engine, job.source, schema=False)
    run = Run(
        uuid.uuid4().hex,
        datetime.datetime.now(datetime.UTC),
        engine.name,
        scrubbed(source, engine.storage.options),
    )
    existing = output.claim(COMPARISONS, nightly=True)
    try:
        try:
            with explained("read the source", engine.storage.options):
                _Night(job, source, output, existing, run).go(rebuild)
        except DamagedStateError as error:
            raise SaviError(
                f"The state in {scrubbed(output.path(STATE))} is damaged. {error}\n"
                "Restore an earlier version of that table, or start again with --rebuild."
            ) from None
    except SaviError as error:
        if STATE in existing or isinstance(error, ConcurrentRunError):
            outcome = runs.SUPERSEDED if isinstance(error, ConcurrentRunError) else runs.FAILED
            with suppress(SaviError, OSError):  # The failure itself is what the user needs to see.
                runs.log(
                    output,
                    replace(
                        run, outcome=outcome, reason=str(error), new_discoveries=0, withdrawn_discoveries=0
                    ),
                )
        raise
    runs.log(output, run)
    return run


class _Night:
    def __init__(
        self, job: Job, source: str, output: Output, existing: dict[str, DeltaTable], run: Run
    ) -> None:
        self.job, self.output, self.existing, self.run, self.engine = (
            job,
            output,
            existing,
            run,
            output.engine,
        )
        spec = job.spec
        if spec.outcomes is not None:
            spec = replace(spec, outcomes=job.locate(self.engine, spec.outcomes, schema=False))
        located = [
            (model, job.locate(self.engine, own, schema=False) if isinstance(own, str) else own)
            for model, own in spec.forecasts_from
        ]
        spec = replace(spec, forecasts_from=tuple(located))
        self.archive = Archive(self.engine, source, spec, is_tracked=True)
        # What a grid fills in follows its data, and is no choice of the user's.
        self.settings = settings_of(spec if self.archive.grid else self.archive.spec)
        self.trackers = trackers_of(self.archive, job.settle)
        run.source_version = "; ".join(tracker.version for tracker in self.trackers)

    def go(self, rebuild: bool) -> None:
        try:
            stored = state.load(self.output, self.existing.get(STATE))
        except DamagedStateError:
            if not rebuild:
                raise
            stored = None
        try:
            if rebuild or stored is None:
                raise UnplacedError("a rebuild was asked for" if rebuild else "the first run")
            work = self._resume(stored)
        except UnplacedError as why:
            self.run.reason = str(why)
            work = self._rebuild()
        if work is None:
            self.run.outcome = runs.UNCHANGED
            return
        for tracker in self.trackers:
            tracker.confirm()
        self._publish(work, stored)
        self.run.outcome = runs.SUCCESS

    def _plan(self, canonical: Canonical) -> Plan:
        return replace(
            Plan.comparing(canonical), settle=self.job.settle, settles_after_lag=self.archive.grid is not None
        )

    def _rebuild(self) -> _Work:
        archive = self.archive
        parts = [archive.typed(part, tracker.read()) for part, tracker in enumerate(self.trackers)]
        assembled = archive.assemble(parts, archive.survey(parts[0].frame))
        plan = self._plan(assembled.canonical)
        folded = archive.fold(plan, assembled)
        self.run.groups_recomputed, self.run.groups_updated = folded.counts.groups, 0
        positions = [tracker.position(part, []) for tracker, part in zip(self.trackers, parts, strict=True)]
        return _Work(plan, folded, assembled.contents, positions, [part.memory for part in parts])

    def _resume(self, stored: state.Stored) -> _Work | None:
        record, run, spec = stored.record, self.run, self.archive.spec
        if self.archive.grid and "frame" not in record.positions[0]:
            raise UnplacedError("the grid's files were not followed before")
        if reason := reason_to_rebuild(record.settings, self.settings):
            raise UnplacedError(reason)
        expected = {ABOUT, COMPARISONS, OVERALL, MODEL_SETS, *([PATHS] if spec.paths else [])}
        whole = expected <= set(self.existing) and runs.has_finished(
            self.output, self.existing.get(RUNS), record
        )
        reasons = [] if whole else [f"run {record.run_id} left its tables unfinished"]
        if reasons and spec.paths:  # The state does not hold the paths.
            raise UnplacedError(reasons[0])
        reasons += filter(None, [reason_to_republish(record.settings, self.settings)])

        replay = Replay(self.archive, self.trackers, stored)
        try:
            scope = replay.scope(
                [
                    tracker.change_since(own)
                    for tracker, own in zip(self.trackers, record.positions, strict=True)
                ]
            )
        except Exception as error:
            if not is_outside_failure(error):
                raise
            # If the source itself is unreadable, the rebuild says so.
            cause = scrubbed(brief(error), self.engine.storage.options)[:200]
            raise UnplacedError(
                f"the source's history since the last run is gone or unreadable: {cause}"
            ) from None
        run.groups = record.groups
        if scope is None and not reasons:
            return None
        if scope is None:
            assembled, contents = None, replay.contents
            canonical = self.archive.canonical(
                self.archive.completed(contents), load_schema(record.schema), contents
            )
            if spec.layout == "nixtla":
                raise UnplacedError(reasons[0])
        else:
            assembled = replay.rows(scope)
            canonical = assembled.canonical
            run.groups_updated, run.groups_recomputed = scope.touched - scope.stale, scope.stale
            reasons += [f"rows changed before the checkpoint in {counted(scope.stale, 'group')}"] * bool(
                scope.stale
            )
        plan = self._plan(canonical)
        with explained("read the source or the state", self.engine.storage.options):
            states = replay.states(scope)
            folded = (
                self.archive.fold(plan, assembled, states)
                if assembled
                else self.engine.fold(plan, None, states)
            )
        if spec.model is not None and _answering(folded) != record.answering:
            raise UnplacedError("a model has come or gone")
        run.reason = "; ".join(reasons) or None
        positions = [
            tracker.position(None, added) for tracker, added in zip(self.trackers, replay.added, strict=True)
        ]
        return _Work(plan, folded, replay.contents, positions, replay.readings, True, scope)

    def _publish(self, work: _Work, stored: state.Stored | None) -> None:
        engine, output, run, plan, counts = self.engine, self.output, self.run, work.plan, work.folded.counts
        refuse_empty(self.archive, counts.rows)
        names = Names(COMPARISONS, plan.spec, {})
        unused = work.readings[0].get("unused", [])
        about = About.of_fold(COMPARISONS, plan, names, counts, self.archive, unused)
        findings = findings_of(engine, plan, work.folded, names, about)
        run.rows_read, run.groups, run.notes = counts.rows_read, counts.groups, list(findings.notes)
        runs.note_changes(run, findings, self._published(findings))
        if (
            stored
            and plan.spec.lasting
            and (counts.groups > stored.record.groups or run.reason == "new models joined")
        ):
            run.notes.append(
                "New groups or models joined. Lasting discoveries last only while the family stays the same."
            )

        tables = findings.to_store()
        if work.resumed and work.scope is None:  # No round has changed, so the paths stand.
            tables.pop(PATHS, None)
        origin, number = self._numbering(stored)
        writes = dict.fromkeys(tables, Write(FORMAT, number=number))
        if work.scope is not None and PATHS in tables:
            tables[PATHS], since = self._continued_paths(tables[PATHS], work.scope, findings, plan.spec.paths)
            writes[PATHS] = Write(FORMAT, number=number, replacing=since)
        record = state.Record(
            run.run_id,
            origin,
            run.started.isoformat(),
            self.settings,
            work.positions,
            work.readings,
            asdict(work.contents),
            dump_schema(plan.canonical.schema),
            counts.groups,
            _answering(work.folded),
        )
        state.commit(output, work.folded.tables[STATE], record, number)
        if PATHS in self.existing and not plan.spec.paths and not (work.resumed and not run.reason):
            output.clear(PATHS, self.existing[PATHS], number)
        # `comparisons` goes last: until it is written, a rerun still announces the same changes.
        for name in sorted(tables, key=lambda name: name == COMPARISONS):
            output.write(name, tables[name].with_run_id(run.run_id), writes[name])

    def _numbering(self, stored: state.Stored | None) -> tuple[int, int]:
        """The origin and this run's number. No table takes a write from an earlier run than its last.

        Numbers follow the state table's version, so they keep rising even after that table is restored.
        """
        table = self.existing.get(STATE)
        if stored is not None:
            return stored.record.origin, stored.record.origin + self.existing[STATE].version() + 2
        # Tables from before a lost state carry numbers of their own, all below the clock's.
        fresh = not set(self.existing) - {STATE, RUNS} and (table is None or table.version() == 0)
        origin = 0 if fresh else time.time_ns() // 1000
        return origin, origin + 1

    def _published(self, findings: Findings) -> Frame | None:
        """The comparisons that stand now, if their keys are the same as ours."""
        if (table := self.existing.get(COMPARISONS)) is None:
            return None
        frame = self.output.as_table(table.read(), {name: key for key, name in findings.keys.items()}).frame
        now, then = findings.main.frame.collect_schema(), frame.collect_schema()
        return frame if all(then.get(key) == now[key] for key in findings.keys) else None

    def _continued_paths(
        self, new: ResultTable, scope: Scope, findings: Findings, every: int
    ) -> tuple[ResultTable, Since | None]:
        """The rows from the replay's start on: the new ones, and the old ones that still hold."""
        engine, about, keys = self.engine, findings.about, list(findings.keys)
        since = None if scope.stale else Since(about.time[0], cells(pa.array([scope.start]))[0])
        names = dict(zip([*about.by, *about.time], [*keys, *time_names(len(about.time))], strict=True))
        old = self.output.as_table(self.existing[PATHS].read(since), names).frame
        old = engine.join(
            old.filter(nw.col("t0") >= since.value) if since else old, scope.groups, keys, "left"
        )
        settled = ~nw.col("stale") & (nw.col("t0") <= nw.col("settled")) & (nw.col("rounds") % every == 0)
        columns = [str(column.source) for column in new.columns]
        kept = old.filter(nw.col("stale").is_null() | settled).select(*columns)
        return replace(new, frame=engine.keep(nw.concat([kept, new.frame.select(*columns)]))), since


def _answering(folded: Folded) -> list[bool]:
    return [absent < folded.counts.rows for absent in folded.counts.absent]
