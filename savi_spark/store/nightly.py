"""The nightly protocol.

1. Pin the source, find what changed since the stored run, and fold it. Nothing is written yet.
2. Commit `state` under its next number. Only one run can, and that commit decides the run.
3. Write `history` and the result tables under a rising number, which keeps a slower, earlier run out.
4. Log the success in `runs`. Without that row, the next run writes the results again.
"""

from __future__ import annotations

import datetime
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from savi_spark.engines.computing import Engine
from savi_spark.engines.storage import DeltaTable, Write
from savi_spark.findings.about import About
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import kind_of
from savi_spark.findings.result_tables import findings_of
from savi_spark.folding.schemas import PATHS, REJECTED, STATE
from savi_spark.sources.archive import Archive, refuse_empty
from savi_spark.sources.reader import dump_schema
from savi_spark.store import alarms, runs, state
from savi_spark.store.changes import UnplacedError
from savi_spark.store.continuing import continued_paths, continued_rejections, paths_since
from savi_spark.store.history import History
from savi_spark.store.job import (
    MODELS_JOINED,
    Job,
    only_names_more_models,
    reason_to_rebuild,
    reason_to_republish,
    settings_of,
)
from savi_spark.store.output import FORMAT, OPTIONAL, Output
from savi_spark.store.repairs import Repairs
from savi_spark.store.runs import Run
from savi_spark.store.trackers import trackers_of
from savi_spark.store.verifying import differences
from savi_spark.store.work import NightFold, Work, answering
from savi_spark.support.errors import WARNING, ConcurrentRunError, DamagedStateError, SaviError
from savi_spark.support.failures import explained
from savi_spark.support.locations import scrubbed


@dataclass(frozen=True)
class Orders:
    """What is asked of one run, beside the job."""

    rebuild: bool = False
    dry_run: bool = False
    verify: bool = False


def run_job(engine: Engine, job: Job, orders: Orders) -> tuple[Run, SaviError | None]:
    """The run's record, and its failure if it had one."""
    run = Run(
        uuid.uuid4().hex, datetime.datetime.now(datetime.UTC), engine.name, "a frame", dry_run=orders.dry_run
    )
    try:
        _run_and_log(engine, job, orders, run)
    except SaviError as error:
        error.args = (scrubbed(str(error), engine.storage.options),)
        if run.outcome == runs.FAILED:
            run.reason = str(error)
        return run, error
    return run, None


def _run_and_log(engine: Engine, job: Job, orders: Orders, run: Run) -> None:
    output = Output(engine, job.locate(engine, job.output, schema=True))
    output = output if job.section is None else output.section(job.section)
    source = job.locate(engine, job.source, schema=False)
    if isinstance(source, str):
        run.source = scrubbed(source, engine.storage.options)
    existing = output.claim(kind_of(job.spec), nightly=True)

    def log() -> None:
        run.seconds = (datetime.datetime.now(datetime.UTC) - run.started).total_seconds()
        if not orders.dry_run:
            runs.log(output, run)

    try:
        with _damage_explained(output), explained("read the source", engine.storage.options):
            night = _Night(job, source, output, existing, run, orders)
            night.go()
    except SaviError as error:
        run.outcome = runs.SUPERSEDED if isinstance(error, ConcurrentRunError) else runs.FAILED
        run.reason, run.new_discoveries, run.withdrawn_discoveries, run.changes = str(error), 0, 0, []
        if STATE in existing or isinstance(error, ConcurrentRunError):
            with suppress(SaviError, OSError):  # The failure itself is what the user needs to see.
                log()
        raise
    try:
        if orders.verify:
            with explained("verify the tables", engine.storage.options, SaviError):
                night.verify()
    finally:
        log()


@contextmanager
def _damage_explained(output: Output) -> Iterator[None]:
    try:
        yield
    except DamagedStateError as error:
        raise SaviError(
            f"The state in {scrubbed(output.path(STATE))} is damaged. {error}\n"
            "Restore an earlier version of that table, or start again with --rebuild."
        ) from None


class _Night:
    def __init__(
        self, job: Job, source: Any, output: Output, existing: dict[str, DeltaTable], run: Run, orders: Orders
    ) -> None:
        self.output, self.existing, self.run, self.orders = output, existing, run, orders
        self.engine = engine = output.engine
        self.kind = kind_of(job.spec)
        spec = replace(
            job.spec,
            outcomes=job.locate(engine, job.spec.outcomes, schema=False),
            forecasts_from=tuple(
                (model, job.locate(engine, own, schema=False)) for model, own in job.spec.forecasts_from
            ),
        )
        self.archive = Archive(engine, source, spec, is_tracked=True)
        # What a grid fills in follows its data, and is no choice of the user's.
        self.settings = settings_of(spec if self.archive.grid else self.archive.spec)
        self.trackers = trackers_of(self.archive, job)
        self.fold = NightFold(self.archive, self.trackers, job.settle)
        self.findings: Findings | None = None
        run.source_version = "; ".join(tracker.version for tracker in self.trackers)

    def go(self) -> None:
        run, rebuild = self.run, self.orders.rebuild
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
            work = replace(self.fold.from_scratch(), reasons=[str(why)])
            if why.advice:
                run.notes.append(f"{WARNING} every night like this one reads the whole source. {why.advice}")
        if work is None:
            run.outcome = runs.UNCHANGED
            return
        for tracker in self.trackers:
            tracker.confirm()
        self._conclude(work, stored)
        run.outcome = runs.SUCCESS

    def _resume(self, stored: state.Stored) -> Work | None:
        record, spec = stored.record, self.archive.spec
        if self.archive.grid and not {"frame", "signature"} & set(record.positions[0]):
            raise UnplacedError("the grid's files were not followed before")
        reason = reason_to_rebuild(record.settings, self.settings)
        if reason and not only_names_more_models(record.settings, self.settings):
            raise UnplacedError(reason)
        repairs = Repairs(self.output, self.existing, spec, record)
        repair = repairs.before_any_night()
        if repair and (spec.paths or spec.skips_bad_rows):  # The state holds neither table.
            raise UnplacedError(repair)
        reasons = list(filter(None, [repair, reason_to_republish(record.settings, self.settings)]))
        self.run.groups = record.groups

        def is_needed_anyway() -> bool:
            if not reasons and (late := repairs.before_an_idle_night()):
                reasons.append(late)
            return bool(reasons)

        work = self.fold.resumed(stored, is_needed_anyway, names_more_models=bool(reason))
        return work and replace(work, reasons=[*reasons, *work.reasons])

    def _findings(self, work: Work) -> Findings:
        plan, names, unused = work.plan, work.names, work.readings[0].get("unused", [])
        about = About.of_fold(plan, names, work.folded, self.archive, unused, work.period)
        return findings_of(self.engine, plan, work.folded, names, about)

    def _conclude(self, work: Work, stored: state.Stored | None) -> None:
        run, counts = self.run, work.folded.counts
        refuse_empty(self.archive, counts.rows)
        if not self.orders.rebuild:
            alarms.refuse_emptied(self.output, self.existing.get(self.kind), counts)
        self.archive.notes += alarms.warnings_of(
            work, stored.record if stored and not self.orders.rebuild else None, self.archive.survey.awaited
        )
        if work.resumed and REJECTED in (tables := work.folded.tables):
            tables[REJECTED] = continued_rejections(
                self.output, self.existing[REJECTED], work, tables[REJECTED]
            )
        self.findings = findings = self._findings(work)

        run.rows_read, run.groups, run.reason = work.rows_read, counts.groups, "; ".join(work.reasons) or None
        run.groups_recomputed = counts.groups if not work.resumed else work.scope.stale if work.scope else 0
        run.groups_updated = work.scope.touched - work.scope.stale if work.scope else 0
        run.notes += findings.notes
        if (
            stored
            and work.plan.spec.lasting
            and (counts.groups > stored.record.groups or MODELS_JOINED in work.reasons)
        ):
            run.notes.append(
                "New groups or models joined. Lasting discoveries last only while the family stays the same."
            )
        history = History(self.output, self.existing, findings)
        history.announce(run)
        if not self.orders.dry_run:
            self._publish(work, stored, findings, history)

    def _publish(self, work: Work, stored: state.Stored | None, findings: Findings, history: History) -> None:
        output, run, counts = self.output, self.run, work.folded.counts
        # By the clock, because a state that was put back from a copy knows nothing of later runs' numbers.
        number = max(time.time_ns() // 1000, stored.record.number + 1 if stored else 0)
        tables = findings.to_store()
        writes = dict.fromkeys(tables, Write(FORMAT, number=number))
        paths_run = run.run_id if PATHS in tables and max(counts.used) else None
        if PATHS in tables and stored and work.resumed and work.scope is None:  # No round has changed.
            del tables[PATHS]
            paths_run = stored.record.paths_run
        elif PATHS in tables and work.resumed:
            tables[PATHS] = continued_paths(output, self.existing[PATHS], work, tables[PATHS])
            writes[PATHS] = Write(FORMAT, number=number, replacing=paths_since(work))
            if not len(self.engine.collect(tables[PATHS].frame.select("rounds").head(1))):
                paths_run = None
        origin, state_number = self._state_numbering(stored)
        record = state.Record(
            run_id=run.run_id,
            origin=origin,
            started=run.started.isoformat(),
            settings=self.settings,
            positions=work.positions,
            readings=work.readings,
            contents=asdict(work.contents),
            schema=dump_schema(work.plan.canonical.schema),
            groups=counts.groups,
            answering=answering(work.folded),
            number=number,
            rows=counts.rows,
            used=max(counts.used),
            period=work.period,
            paths_run=paths_run,
            bytes_made=counts.bytes_made,
        )
        if output.catalog and not self.existing:
            self.engine.storage.create_schema(output.location)
        state.commit(output, work.folded.tables[STATE], record, state_number)
        history.write(run, number)
        for name in OPTIONAL:
            if name in self.existing and name not in findings.tables and work.reasons:
                output.clear(name, self.existing[name], number)
        # The main table goes last, so that a reader who sees a run there finds the other tables ready.
        for name in sorted(tables, key=lambda name: name == self.kind):
            output.write(name, tables[name].with_run_id(run.run_id), writes[name])

    def _state_numbering(self, stored: state.Stored | None) -> tuple[int, int]:
        """The origin, and this run's number. Two runs that start from one state get the same.

        Numbers follow the state table's version, so they keep rising even after that table is restored.
        """
        table = self.existing.get(STATE)
        if stored is not None:
            return stored.record.origin, stored.record.origin + self.existing[STATE].version() + 2
        # A damaged state has had numbers of its own, all below the clock's.
        origin = 0 if table is None or table.version() == 0 else time.time_ns() // 1000
        return origin, origin + 1

    def verify(self) -> None:
        """Against the version of the source that this run has read."""
        work = self.fold.from_scratch()
        refuse_empty(self.archive, work.folded.counts.rows)
        scratch = self._findings(work)
        if self.orders.dry_run and self.findings is not None:
            made = {name: table for name, table in self.findings.tables.items() if name != PATHS}
            tables = {
                name: self.engine.named(own.frame, own.columns, restore_types=False)
                for name, own in made.items()
            }
        else:
            now = self.output.claim(self.kind, nightly=True)
            tables = {name: now[name].read() for name in scratch.tables if name in now}
        found = list(differences(self.output, tables, scratch))
        self.run.verified = not found
        if found:
            message = "\n".join(
                [
                    f"The tables in {self.output.name} differ from a run from scratch.",
                    *found,
                    "Run with --rebuild.",
                ]
            )
            self.run.notes.append(f"{WARNING} {message}")
            raise SaviError(message)
