"""A nightly run takes four steps, so that neither a crash nor a rival run can spoil the tables.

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
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import kind_of
from savi_spark.findings.result_tables import conclude
from savi_spark.folding.task.schemas import ALARMS, PATHS, REJECTED, STATE
from savi_spark.nightly import runs, source_checks, state
from savi_spark.nightly.announcing import announce_alarms, take_back_news
from savi_spark.nightly.changes.choosing import trackers_of
from savi_spark.nightly.changes.tracker import RebuildNeededError
from savi_spark.nightly.history import History
from savi_spark.nightly.incremental.alarms import AlarmRecord, alarm_test
from savi_spark.nightly.incremental.fold import FoldedNight, IncrementalFold, which_models_have_forecasts
from savi_spark.nightly.incremental.tables import (
    continued_alarms,
    continued_paths,
    continued_rejections,
    paths_since,
)
from savi_spark.nightly.incremental.time_ends import with_ends
from savi_spark.nightly.job import Job
from savi_spark.nightly.repairs import Repairs
from savi_spark.nightly.runs import Run, Signature
from savi_spark.nightly.settings import (
    MODELS_JOINED,
    only_names_more_models,
    reason_to_rebuild,
    reason_to_republish,
    settings_of,
)
from savi_spark.nightly.upgrades import check_expressions, check_threshold
from savi_spark.nightly.verifying import differences
from savi_spark.routing.fold_input import refuse_no_rows
from savi_spark.sources.archive import FORECASTS, resolve
from savi_spark.sources.formats.typed_table import dump_schema
from savi_spark.sources.layouts.layout import Source
from savi_spark.store.output import FORMAT, OPTIONAL, Output
from savi_spark.support.errors import WARNING, ConcurrentRunError, DamagedStateError, SaviError
from savi_spark.support.failures import explained
from savi_spark.support.locations import scrubbed
from savi_spark.support.notices import as_notice


@dataclass(frozen=True)
class RunOptions:
    """These options apply to one run, and are no part of the job."""

    rebuild: bool = False
    dry_run: bool = False
    verify: bool = False


def run_job(engine: Engine, job: Job, options: RunOptions) -> tuple[Run, SaviError | None]:
    """Run a job once, and return the run's record with its failure, if it had one."""
    run = Run(
        uuid.uuid4().hex, datetime.datetime.now(datetime.UTC), engine.name, "a frame", dry_run=options.dry_run
    )
    try:
        _run_and_log(engine, job, options, run)
    except SaviError as error:
        error.args = (scrubbed(str(error), engine.storage.options),)
        if run.outcome == runs.FAILED:
            run.reason = str(error)
        return run, error
    return run, None


def _run_and_log(engine: Engine, job: Job, options: RunOptions, run: Run) -> None:
    output = Output(engine, job.locate(engine, job.output, schema=True))
    output = output if job.section is None else output.section(job.section)
    source = job.locate(engine, job.source, schema=False)
    if isinstance(source, str):
        run.source = scrubbed(source, engine.storage.options)
    existing = output.claim(kind_of(job.spec), nightly=True)
    if job.spec.champion:
        output.claim_actions()

    def log(finished: Signature | None) -> None:
        run.seconds = (datetime.datetime.now(datetime.UTC) - run.started).total_seconds()
        if not options.dry_run:
            runs.log(output, run, finished)

    try:
        with _damage_explained(output), explained("read the source", engine.storage.options):
            protocol = _Protocol(job, source, output, existing, run, options)
            with protocol.archive.refusals_explained():
                finished = protocol.execute()
    except SaviError as error:
        run.outcome = runs.SUPERSEDED if isinstance(error, ConcurrentRunError) else runs.FAILED
        run.reason = str(error)
        take_back_news(run)
        if STATE in existing or isinstance(error, ConcurrentRunError):
            with suppress(SaviError, OSError):  # The failure itself is what the user needs to see.
                log(None)
        raise
    try:
        if options.verify:
            with explained("verify the tables", engine.storage.options, SaviError):
                protocol.verify()
    finally:
        log(finished)


@contextmanager
def _damage_explained(output: Output) -> Iterator[None]:
    try:
        yield
    except DamagedStateError as error:
        raise SaviError(
            f"The state in {scrubbed(output.path(STATE))} is damaged. {error}\n"
            "Restore an earlier version of that table, or start again with --rebuild."
        ) from None


class _Protocol:
    def __init__(
        self,
        job: Job,
        source: Any,
        output: Output,
        existing: dict[str, DeltaTable],
        run: Run,
        options: RunOptions,
    ) -> None:
        self.output, self.existing, self.run, self.options = output, existing, run, options
        self.engine = engine = output.engine
        self.kind = kind_of(job.spec)
        spec = replace(
            job.spec,
            outcomes=job.locate(engine, job.spec.outcomes, schema=False),
            forecasts_from=tuple(
                (model, job.locate(engine, location, schema=False))
                for model, location in job.spec.forecasts_from
            ),
        )
        self.archive = resolve(Source(engine, source, spec, is_nightly=True))
        follows_data = self.archive.layout.tracking().options_follow_data
        self.settings = settings_of(spec if follows_data else self.archive.spec)
        self.trackers = trackers_of(self.archive, job)
        self.fold = IncrementalFold(self.archive, self.trackers, job.settle)
        self.findings: Findings | None = None
        run.source_version = "; ".join(tracker.version for tracker in self.trackers)

    def execute(self) -> Signature:
        """Do the night's work, and return the signature of the run whose tables then stand."""
        run, rebuild = self.run, self.options.rebuild
        try:
            stored = state.load(self.output, self.existing.get(STATE))
        except DamagedStateError:
            if not rebuild:
                raise
            stored = None
        try:
            if rebuild or stored is None:
                raise RebuildNeededError("a rebuild was asked for" if rebuild else "the first run")
            night = self._resume(stored)
        except RebuildNeededError as why:
            night = replace(self.fold.from_scratch(), reasons=[str(why)])
            if why.advice:
                run.notes.append(f"{WARNING} every night like this one reads the whole source. {why.advice}")
        if night is None:
            assert stored is not None
            run.notes += source_checks.warnings_of_idle_night(self.archive.spec, stored.record)
            run.verdict = stored.record.verdict or runs.verdict_in_tables(
                self.output, self.existing, self.archive.spec
            )
            run.outcome = runs.UNCHANGED
            return Signature(stored.record.run_id, stored.record.started)
        for tracker in self.trackers:
            tracker.confirm()
        self._conclude(night, stored)
        run.outcome = runs.SUCCESS
        return runs.signature_of(run)

    def _resume(self, stored: state.Stored) -> FoldedNight | None:
        """Fold the source's changes onto the stored state. Return None if there is nothing to write."""
        record, spec = stored.record, self.archive.spec
        self.trackers[FORECASTS].check_comparable(record.positions[FORECASTS])
        reason = reason_to_rebuild(record.settings, self.settings)
        if reason and not only_names_more_models(record.settings, self.settings):
            raise RebuildNeededError(reason)
        check_expressions(self.archive, record)
        check_threshold(self.archive, record, self.existing[STATE].format())
        repairs = Repairs(self.output, self.existing, spec, record)
        repair = repairs.before_any_night()
        if repair and (spec.paths or spec.skips_bad_rows or spec.champion):  # The state lacks their tables.
            raise RebuildNeededError(repair)
        reasons = list(filter(None, [repair, reason_to_republish(record.settings, self.settings)]))
        self.run.groups = record.groups

        def is_needed_anyway() -> bool:
            if not reasons and (late := repairs.before_an_idle_night()):
                reasons.append(late)
            return bool(reasons)

        night = self.fold.resumed(stored, is_needed_anyway, names_more_models=bool(reason))
        if night is None:
            return None
        return replace(night, reasons=[*reasons, *night.reasons])

    def _findings(self, night: FoldedNight) -> Findings:
        contents = replace(night.contents, notices=[*night.contents.notices, *night.passing_notices])
        return conclude(self.archive, contents, night.plan, night.folded, night.period)

    def _conclude(self, night: FoldedNight, stored: state.Stored | None) -> None:
        """Check the fold, fill in the run's record and, unless this is a dry run, write the tables."""
        run, counts = self.run, night.folded.counts
        refuse_no_rows(self.archive, counts.rows)
        if not self.options.rebuild:
            source_checks.refuse_emptied(self.output, self.existing.get(self.kind), counts)
        previous = stored.record if stored and not self.options.rebuild else None
        accidents = map(as_notice, source_checks.warnings_of(night, previous))
        night = replace(night, passing_notices=[*night.passing_notices, *accidents])
        tables = night.folded.tables
        if night.resumed and REJECTED in tables:
            tables[REJECTED] = continued_rejections(
                self.output, self.existing[REJECTED], night, tables[REJECTED]
            )
        if night.resumed and ALARMS in tables:
            tables[ALARMS] = continued_alarms(self.output, self.existing[ALARMS], night, tables[ALARMS])
        self.findings = findings = self._findings(night)

        run.rows_read = night.rows_read
        run.groups = counts.groups
        run.groups_recomputed = night.groups_recomputed
        run.groups_updated = night.groups_updated
        run.reason = "; ".join(night.reasons) or None
        run.notes += findings.notes
        run.verdict = runs.standing_verdict(findings, night.passing_notices)
        if (
            stored
            and night.plan.spec.lasting
            and (counts.groups > stored.record.groups or MODELS_JOINED in night.reasons)
        ):
            run.notes.append(
                "New groups or models joined. Lasting discoveries last only while the family stays the same."
            )
        earlier = stored.record if stored else None
        history = History(self.output, self.existing, findings, earlier)
        history.announce(run)
        alarms = None
        if night.plan.rivals:
            test = alarm_test(night, self.settings)
            alarms = announce_alarms(run, self.output, self.existing, findings, test, earlier)
        if not self.options.dry_run:
            self._publish(night, stored, findings, history, alarms)

    def _publish(
        self,
        night: FoldedNight,
        stored: state.Stored | None,
        findings: Findings,
        history: History,
        alarms: AlarmRecord | None,
    ) -> None:
        output, run, counts = self.output, self.run, night.folded.counts
        # The number comes from the clock, because a state restored from a copy does not know later runs'.
        number = max(time.time_ns() // 1000, stored.record.number + 1 if stored else 0)
        tables = findings.to_store()
        whole = Write(FORMAT, number=number, note=runs.signature_of(run).note, stamp=run.run_id)
        writes = dict.fromkeys(tables, whole) | {PATHS: Write(FORMAT, number=number)}
        paths_run = run.run_id if PATHS in tables and max(counts.used) else None
        if PATHS in tables and stored and night.resumed and night.scope is None:  # No round has changed.
            del tables[PATHS]
            paths_run = stored.record.paths_run
        elif PATHS in tables and night.resumed:
            tables[PATHS] = continued_paths(output, self.existing[PATHS], night, tables[PATHS])
            writes[PATHS] = Write(FORMAT, number=number, replacing=paths_since(night))
            if not len(self.engine.collect(tables[PATHS].frame.select("rounds").head(1))):
                paths_run = None
        origin, state_number = state.numbering(self.existing.get(STATE), stored)
        record = state.Record(
            run_id=run.run_id,
            origin=origin,
            started=run.started.isoformat(),
            settings=self.settings,
            positions=night.positions,
            readings=with_ends(night.readings, counts.time_ends),
            contents=asdict(night.contents.inventory),
            schema=dump_schema(night.plan.canonical.schema),
            groups=counts.groups,
            answering=which_models_have_forecasts(night.folded),
            number=number,
            rows=counts.rows,
            used=max(counts.used),
            period=night.period,
            paths_run=paths_run,
            bytes_made=counts.bytes_made,
            alarms=None if alarms is None else asdict(alarms),
            verdict=run.verdict,
        )
        if output.catalog and not self.existing:
            self.engine.storage.create_schema(output.location)
        state.commit(output, night.folded.tables[STATE], record, state_number)
        history.write(run, number)
        for name in OPTIONAL:
            if name in self.existing and name not in findings.tables and night.reasons:
                output.clear(name, self.existing[name], number)
        # The main table goes last, so that a reader who sees a run there finds the other tables ready.
        for name in sorted(tables, key=lambda name: name == self.kind):
            output.write(name, tables[name].with_run_id(run.run_id), writes[name])

    def verify(self) -> None:
        """Check the tables against a run from scratch on the version of the source that this run has read."""
        night = self.fold.from_scratch()
        refuse_no_rows(self.archive, night.folded.counts.rows)
        expected = self._findings(night)
        if self.options.dry_run and self.findings is not None:
            made = {name: table for name, table in self.findings.tables.items() if name != PATHS}
            tables = {
                name: self.engine.named(table.frame, table.columns, restore_types=False)
                for name, table in made.items()
            }
        else:
            now = self.output.claim(self.kind, nightly=True)
            tables = {name: now[name].read() for name in expected.tables if name in now}
        found = list(differences(self.output, tables, expected))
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
