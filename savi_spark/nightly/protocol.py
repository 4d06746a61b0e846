"""A nightly run takes four steps, so that neither a crash nor a rival run can spoil the tables.

1. Pin the source, find what changed since the stored run, and fold it. Nothing is written yet.
2. Commit `state` under its next number. Only one run can, and that commit decides the run.
3. Write `history` and the result tables under a rising number, which keeps a slower, earlier run out.
4. Log the success in `runs`. Without that row, the next run writes the results again.

A job's sections each take these steps in turn, and one that fails does not hold up the others.
"""

from __future__ import annotations

import datetime
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from savi_spark import engines
from savi_spark.engines.computing import Engine
from savi_spark.engines.storage import DeltaTable, Write
from savi_spark.findings.actions import NEW_ALARM
from savi_spark.findings.conclude import conclude
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import NOTICES, kind_of
from savi_spark.folding.monitors.stray_times import TimeEnds
from savi_spark.folding.tables import ALARMS, PATHS, REJECTED, STATE
from savi_spark.nightly import runs, state
from savi_spark.nightly.alarms import ALARMS_WITHDRAWN, AlarmNews, AlarmRecord, alarm_test
from savi_spark.nightly.changes.tracker import RebuildNeededError
from savi_spark.nightly.history import History
from savi_spark.nightly.incremental import accidents
from savi_spark.nightly.incremental.fold import (
    FoldedNight,
    IdleNight,
    IncrementalFold,
    continued_paths,
    continued_table,
    paths_since,
)
from savi_spark.nightly.incremental.whole_archive import with_ends
from savi_spark.nightly.job import Job
from savi_spark.nightly.runs import Run, StandingVerdict
from savi_spark.nightly.settings import (
    MODELS_JOINED,
    only_names_more_models,
    reason_to_rebuild,
    reason_to_republish,
    settings_of,
)
from savi_spark.nightly.table_checks import Repairs, differences
from savi_spark.nightly.upgrades import WrongRoundsError, check_stored_rounds
from savi_spark.routing.fold_input import refuse_no_rows
from savi_spark.sources.archive import FORECASTS, resolve
from savi_spark.sources.formats.typed_table import dump_schema
from savi_spark.sources.layouts.layout import Source
from savi_spark.store.output import FORMAT, OPTIONAL, Output, notices_table
from savi_spark.support.errors import ConcurrentRunError, DamagedStateError, SaviError
from savi_spark.support.failures import explained
from savi_spark.support.locations import scrubbed
from savi_spark.support.notices import Notice, StrictError, note, settled, warning

REBUILD_RECURS = warning(
    "rebuild_recurs",
    "A nightly job cannot trace the changes in its source, so it reads all of it on every such night.",
    "Follow the advice in the warning. The results are right either way, so `--strict` does not stop for it.",
)
TABLES_DIFFER = warning(
    "tables_differ",
    "`--verify` has found that a job's tables differ from a run from scratch. The run fails, even if this is "
    "accepted.",
    "Run the job with `--rebuild`.",
)
FAMILY_GREW = note(
    "family_grew", "Groups or models have joined a job with `--lasting`, so a discovery may be withdrawn."
)


@dataclass(frozen=True)
class RunOptions:
    """These options apply to one run, and are no part of the job."""

    rebuild: bool = False
    dry_run: bool = False
    verify: bool = False


def run_sections(jobs: Sequence[Job], options: RunOptions) -> tuple[Run, SaviError | None]:
    """Run each job, and return their combined record with the failure, if there was one.

    Several failures are joined into one error, which has the type of the first.
    """
    if jobs[0].section is None:
        return _run_job(jobs[0], options)
    records, failures = {}, {}
    for job in jobs:
        records[str(job.section)], failure = _run_job(job, options)
        if failure is not None:
            failures[job.heading] = failure
    if not failures:
        return runs.together(records), None
    message = "\n".join(f"{heading} {failure}" for heading, failure in failures.items())
    joined = type(next(iter(failures.values())))(message)
    if isinstance(joined, StrictError):
        stops = [failure for failure in failures.values() if isinstance(failure, StrictError)]
        joined.notices = tuple(notice for stop in stops for notice in stop.notices)
    return runs.together(records), joined


def _run_job(job: Job, options: RunOptions) -> tuple[Run, SaviError | None]:
    """Run a job once, and return the run's record with its failure, if it had one."""
    jars = job.path(job.delta_jars) if job.delta_jars else job.delta_jars
    engine = engines.choose(
        job.source, engine=job.engine, storage_options=job.storage_options, delta_jars=jars
    )
    try:
        with explained("read the source", engine.storage.options):
            engine.use_scratch(job.locate(engine, job.scratch or job.output, schema=True))
            started = datetime.datetime.now(datetime.UTC)
            run = Run(uuid.uuid4().hex, started, engine.name, "a frame", dry_run=options.dry_run)
            try:
                _run_and_log(engine, job, options, run)
            except SaviError as error:
                error.args = (scrubbed(str(error), engine.storage.options),)
                if run.outcome == runs.FAILED:
                    run.reason = str(error)
                return run, error
            return run, None
    finally:
        engine.release()


def _run_and_log(engine: Engine, job: Job, options: RunOptions, run: Run) -> None:
    output = Output(engine, job.locate(engine, job.output, schema=True))
    output = output if job.section is None else output.section(job.section)
    source = job.locate(engine, job.source, schema=False)
    if isinstance(source, str):
        run.source = scrubbed(source, engine.storage.options)
    existing = output.claim(kind_of(job.spec), nightly=True)
    if job.spec.champion:
        output.claim_actions()

    def log(finished: state.Record | None) -> None:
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
        _take_back_news(run)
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


def _take_back_news(run: Run) -> None:
    """Clear what a run was about to announce. It has failed, so the next one will."""
    run.new_discoveries = run.withdrawn_discoveries = run.new_alarms = 0
    run.changes = []
    run._set_verdict(None)
    news = (NEW_ALARM.name, ALARMS_WITHDRAWN.name)
    run._set_notices(notice for notice in run.notices if notice.code not in news)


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
    """This takes the first three steps for one job. `existing` has our tables as the run found them."""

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
        self.fold = IncrementalFold(self.archive, job)
        self.findings: Findings | None = None
        run.source_version = "; ".join(tracker.version for tracker in self.fold.trackers)

    def execute(self) -> state.Record | None:
        """Do the night's work, and return the record of the run whose tables then stand, if there is one."""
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
            night = replace(
                self.fold.from_scratch(), reasons=[str(why)], is_correction=isinstance(why, WrongRoundsError)
            )
            if why.advice:
                self._add([REBUILD_RECURS(f"every night like this one reads the whole source. {why.advice}")])
        if isinstance(night, IdleNight):
            assert stored is not None
            self._add(night.notices)
            run._set_verdict(
                runs.stored_verdict(stored.record, self.output, self.existing, self.archive.spec)
            )
            run.outcome = runs.UNCHANGED
            return stored.record
        for tracker in self.fold.trackers:
            tracker.confirm()
        record = self._conclude(night, stored)
        run.outcome = runs.SUCCESS
        return record

    def _add(self, notices: Iterable[Notice]) -> None:
        """Add notices to the run, as `accept` leaves them.

        `strict` does not act here. It guards the results that are about to be written, so it acts on the
        findings' notices, which include the warnings about tonight's load.
        """
        self.run._set_notices([*self.run.notices, *settled(notices, self.archive.spec.accept)])

    def _resume(self, stored: state.Stored) -> FoldedNight | IdleNight:
        """Fold the source's changes onto the stored state, or raise RebuildNeededError."""
        record, spec = stored.record, self.archive.spec
        self.fold.trackers[FORECASTS].check_comparable(record.positions[FORECASTS])
        reason = reason_to_rebuild(record.settings, self.settings)
        if reason and not only_names_more_models(record.settings, self.settings):
            raise RebuildNeededError(reason)
        check_stored_rounds(self.archive, record, self.existing[STATE].format())
        repairs = Repairs(self.output, self.existing, spec, record)
        repair = repairs.before_any_night(was_quiet=runs.was_quiet(self.existing, self.kind, record))
        if repair and (spec.paths or spec.skips_bad_rows or spec.champion):  # The state lacks their tables.
            raise RebuildNeededError(repair)
        reasons = list(filter(None, [repair, reason_to_republish(record.settings, self.settings)]))
        self.run.groups = record.groups

        def is_needed_anyway() -> bool:
            if not reasons and (late := repairs.before_an_idle_night()):
                reasons.append(late)
            return bool(reasons)

        night = self.fold.resumed(stored, is_needed_anyway, names_more_models=bool(reason))
        if isinstance(night, IdleNight):
            return night
        return replace(night, reasons=[*reasons, *night.reasons])

    def _findings(self, night: FoldedNight) -> Findings:
        contents = replace(night.contents, notices=[*night.contents.notices, *night.load_notices])
        return conclude(self.archive, contents, night.plan, night.folded, night.period)

    def _checked(self, night: FoldedNight, earlier: state.Record | None) -> FoldedNight:
        """Refuse a source that has been emptied, and add the warnings of lesser accidents."""
        counts, notices = night.folded.counts, list(night.load_notices)
        refuse_no_rows(self.archive, counts.rows)
        if not self.options.rebuild:
            accidents.refuse_emptied(self.output, self.existing.get(self.kind), counts)
            if earlier and earlier.period == night.period and not night.is_correction:
                notices += accidents.shrinkage_warnings(earlier, counts)
        notices += accidents.awaited_model_warnings(night.plan, night.contents, counts)
        return replace(night, load_notices=notices)

    def _conclude(self, night: FoldedNight, stored: state.Stored | None) -> state.Record | None:
        """Check the fold, fill in the run's record and, unless this is a dry run, write the tables."""
        run, earlier = self.run, stored.record if stored else None
        night = self._checked(night, earlier)
        continued = {
            name: continued_table(self.output, name, self.existing[name], night)
            for name in (REJECTED, ALARMS)
            if night.resumed and name in night.folded.tables
        }
        night = replace(night, folded=replace(night.folded, tables={**night.folded.tables, **continued}))
        self.findings = findings = self._findings(night)

        run.route = night.folded.route
        run.rows_read = night.rows_read
        run.groups = night.folded.counts.groups
        run.groups_recomputed = night.groups_recomputed
        run.groups_updated = night.groups_updated
        run.reason = "; ".join(night.reasons) or None
        self._add(findings.notices)
        verdict = StandingVerdict.of(findings, night.load_notices)
        run._set_verdict(verdict)
        has_grown = earlier is not None and (run.groups > earlier.groups or MODELS_JOINED in night.reasons)
        if has_grown and night.plan.spec.lasting:
            self._add(
                [
                    FAMILY_GREW(
                        "New groups or models joined. Lasting discoveries last only while the family stays "
                        "the same."
                    )
                ]
            )
        history = History(self.output, self.existing, findings, earlier)
        history.announce(run)
        alarms = self._announce_alarms(night, findings, earlier) if night.plan.rivals else None
        return (
            None if self.options.dry_run else self._publish(night, stored, findings, verdict, history, alarms)
        )

    def _announce_alarms(
        self, night: FoldedNight, findings: Findings, earlier: state.Record | None
    ) -> AlarmRecord:
        """Put the news of alarms before the run's other notices, and return what the state keeps of it."""
        run, test = self.run, alarm_test(night, self.settings)
        alarms = AlarmNews(self.output, self.existing, findings).record(run.run_id, test, earlier)
        run.new_alarms = sum(news.alarms for news in alarms.news)
        latest_first = [notice for news in reversed(alarms.news) for notice in news.notices]
        run._set_notices([*latest_first, *run.notices])
        return alarms

    def _publish(
        self,
        night: FoldedNight,
        stored: state.Stored | None,
        findings: Findings,
        verdict: StandingVerdict,
        history: History,
        alarms: AlarmRecord | None,
    ) -> state.Record:
        """Commit the state, and then write `history` and the result tables."""
        output, run, counts = self.output, self.run, night.folded.counts
        # The number comes from the clock, because a state restored from a copy does not know later runs'.
        number = max(time.time_ns() // 1000, stored.record.number + 1 if stored else 0)
        tables = findings.to_store() | {NOTICES: notices_table(self.engine, run.notices)}
        paths_write = Write(FORMAT, number=number)
        paths_run = run.run_id if PATHS in tables and max(counts.used) else None
        if PATHS in tables and stored and night.resumed and night.scope is None:  # No round has changed.
            del tables[PATHS]
            paths_run = stored.record.paths_run
        elif PATHS in tables and night.resumed:
            tables[PATHS] = continued_paths(output, self.existing[PATHS], night, tables[PATHS])
            paths_write = paths_write._replace(replacing=paths_since(night))
            if not len(self.engine.collect(tables[PATHS].frame.select("rounds").head(1))):
                paths_run = None
        origin, state_number = state.numbering(self.existing.get(STATE), stored)
        record = state.Record(
            run_id=run.run_id,
            origin=origin,
            started=run.started.isoformat(),
            settings=self.settings,
            positions=night.positions,
            readings=with_ends(night.readings, counts.summary(TimeEnds)),
            contents=asdict(night.contents.inventory),
            schema=dump_schema(night.plan.canonical.schema),
            groups=counts.groups,
            answering=state.answering_models(counts),
            number=number,
            rows=counts.rows,
            used=max(counts.used),
            period=night.period,
            paths_run=paths_run,
            bytes_made=counts.bytes_made,
            alarms=None if alarms is None else asdict(alarms),
            verdict=verdict.text,
            advice=verdict.advice,
            warnings=verdict.warnings,
            discoveries=history.digest,
            had_news=bool(run.changes) or alarms is not None,
        )
        if output.catalog and not self.existing:
            self.engine.storage.create_schema(output.location)
        state.commit(output, night.folded.tables[STATE], record, state_number)
        history.write(run, number, record.signature)
        for name in OPTIONAL:
            if name in self.existing and name not in findings.tables and night.reasons:
                output.clear(name, self.existing[name], number)
        whole = Write(FORMAT, number=number, note=record.signature, stamp=run.run_id)
        # The main table goes last, so that a reader who sees a run there finds the other tables ready.
        for name in sorted(tables, key=lambda name: name == self.kind):
            output.write(name, tables[name].with_run_id(run.run_id), paths_write if name == PATHS else whole)
        return record

    def verify(self) -> None:
        """Check the tables against a run from scratch on the version of the source that this run has read."""
        night = self.fold.from_scratch()
        refuse_no_rows(self.archive, night.folded.counts.rows)
        expected = self._findings(night)
        if self.options.dry_run and self.findings is not None:
            tables = {
                name: self.engine.named(table.frame, table.columns, restore_types=False)
                for name, table in self.findings.tables.items()
                if name != PATHS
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
            self._add([TABLES_DIFFER(message)])
            raise SaviError(message)
