"""A night is folded from the stored state if it can be, and else from the start.

`IncrementalFold` does either, and gives a `FoldedNight`, which holds all that the protocol needs to commit.
A resumed fold passes every stored group through, so it gives whole tables of results even where it reads few
rows. The exceptions are `paths`, `rejected` and `alarms`, which have rows for past rounds that the state does
not keep. The functions at the end of this module continue those tables from their stored rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import narwhals as nw

from savi_spark.engines.computing import Folded, Frame
from savi_spark.engines.storage import DeltaTable, Since
from savi_spark.findings.actions import with_numbered_times
from savi_spark.findings.checks import held_window_warning
from savi_spark.findings.names import Names, ResultTable, keys_in, kind_of
from savi_spark.folding.arrow_values import time_at
from savi_spark.folding.canonical import Canonical, key_names, time_names
from savi_spark.folding.counts import Counts
from savi_spark.folding.monitors.stray_times import TimeEnds
from savi_spark.folding.plan import Plan
from savi_spark.folding.tables import ALARMS, PATHS
from savi_spark.nightly.changes.delta import DeltaTracker
from savi_spark.nightly.changes.files import FileTracker
from savi_spark.nightly.changes.grids import grid_tracker
from savi_spark.nightly.changes.tracker import AnyChangeTracker, RebuildNeededError, SignatureTracker, Tracker
from savi_spark.nightly.incremental.accidents import repeat_warnings
from savi_spark.nightly.incremental.new_models import NewModels
from savi_spark.nightly.incremental.replay import Replay
from savi_spark.nightly.incremental.scope import Scope, with_changes
from savi_spark.nightly.incremental.whole_archive import (
    continued_ends,
    stored_ends,
    with_archive_fit,
    with_fit,
)
from savi_spark.nightly.job import Job
from savi_spark.nightly.settings import MODELS_JOINED
from savi_spark.nightly.state import Record, Stored, answering_models
from savi_spark.routing.fold_input import FoldInput
from savi_spark.routing.running import fold, fold_once, route_frame, with_found_lags, wrong_lags
from savi_spark.sources.archive import Archive
from savi_spark.sources.decode import Contents, decode, typed_table
from savi_spark.sources.formats.delta import DeltaSource
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.typed_table import load_schema
from savi_spark.sources.grids.grid import Grid
from savi_spark.sources.inventory import complete
from savi_spark.sources.steps.periods import tick_of
from savi_spark.store.output import Output
from savi_spark.support.errors import counted
from savi_spark.support.failures import brief, explained, is_outside_failure
from savi_spark.support.locations import scrubbed
from savi_spark.support.notices import Notice, note

LAG_CHANGED = note(
    "lag_changed", "New issue times have changed the lag of some groups, so a night computed them again."
)


def _tracker(archive: Archive, index: int, job: Job) -> Tracker:
    """Choose the tracker that suits one of the archive's tables."""
    match archive.tables[index]:
        case Files() as files:
            return FileTracker(archive, index, files)
        case DeltaSource() as source if source.table.is_traceable():
            return DeltaTracker(archive, index, source)
        case Grid() as grid:
            return grid_tracker(archive, grid, job)
    signature = archive.layout.tracking().signature
    return SignatureTracker(archive, index, signature, trusts_settled=job.trust_settled)


class IdleNight(NamedTuple):
    """Nothing has changed that bears on the results. Looking for changes may still have given notices."""

    notices: list[Notice]


@dataclass(frozen=True)
class FoldedNight:
    """A folded night holds the result of a fold, and all else that is needed to commit it."""

    plan: Plan
    folded: Folded
    contents: Contents
    positions: list[dict[str, Any]]  # These say how far each source table has been read.
    readings: list[dict[str, Any]]  # These say how each source table's columns were read.
    period: int | None  # The window ends with this period.
    rows_read: int
    reasons: list[str] = field(default_factory=list)  # These say why more was done than on most nights.
    # A resumed fold went on from the stored states. Its scope has the groups that changed, if any did.
    resumed: bool = False
    scope: Scope | None = None
    # These are about tonight's load, and not about the source as it stands, so they are given once.
    load_notices: Sequence[Notice] = ()
    # Whether this rebuild corrects an earlier release, and so may have fewer rows from the same source.
    is_correction: bool = False

    def name_of(self, column: str) -> str:
        """Give the name that one of the user's keys or times has in the result tables."""
        return Names(kind_of(self.plan.spec), self.plan.spec, {}).of(column)

    @property
    def groups_recomputed(self) -> int:
        """Count the groups that were folded from their first round."""
        if not self.resumed:
            return self.folded.counts.groups
        return self.scope.stale if self.scope else 0

    @property
    def groups_updated(self) -> int:
        """Count the groups that went on from their stored states with changed rows."""
        return self.scope.touched - self.scope.stale if self.scope else 0


class IncrementalFold:
    """This folds a job's source, which its `trackers` pin at one version for the whole run."""

    def __init__(self, archive: Archive, job: Job) -> None:
        self._archive, self._engine, self._settle = archive, archive.engine, job.settle
        self.trackers = [_tracker(archive, index, job) for index in range(len(archive.tables))]
        if not archive.layout.rows_stand_alone:
            self.trackers = [AnyChangeTracker(tracker) for tracker in self.trackers]

    def _plan(self, canonical: Canonical) -> Plan:
        after_lag = self._archive.layout.tracking().settles_after_lag
        return replace(Plan.of(canonical), settle=self._settle, settles_after_lag=after_lag)

    def from_scratch(self) -> FoldedNight:
        archive, trackers = self._archive, self.trackers
        tables = [typed_table(archive, tracker.index, tracker.read()) for tracker in trackers]
        table = decode(archive, tables)
        plan = self._plan(table.canonical)
        rows = FoldInput(archive, plan, table)
        folded = fold(rows.routed(rows.latest_period))
        positions = [tracker.position(table, []) for tracker, table in zip(trackers, tables, strict=True)]
        readings = with_fit([table.reading for table in tables], folded.counts)
        return FoldedNight(
            plan,
            folded,
            replace(table.contents, native_types={}),
            positions,
            readings,
            rows.latest_period,
            folded.counts.rows_read,
        )

    def resumed(
        self, stored: Stored, is_needed: Callable[[], bool], *, names_more_models: bool
    ) -> FoldedNight | IdleNight:
        """Fold the source's changes onto the stored states, or raise RebuildNeededError.

        The night is idle if nothing has changed, unless the fold `is_needed` anyway to write the tables.
        """
        replay = Replay(self._archive, self.trackers, stored)
        try:
            new_models = NewModels(replay, are_named=True) if names_more_models else None
            change_points = replay.change_points()
            if replay.inventory.has_requests and (change_points or new_models):
                raise RebuildNeededError("a request's time depends on all its rows")
            if replay.new_model_rows:
                new_models = NewModels(replay, are_named=False)
            scope = replay.scope([*change_points, *(new_models.change_points() if new_models else ())])
        except Exception as error:
            if not is_outside_failure(error):
                raise
            # If the source itself is unreadable, the rebuild says so.
            cause = scrubbed(brief(error), self._engine.storage.options)[:200]
            raise RebuildNeededError(
                f"the source's history since the last run is gone or unreadable: {cause}"
            ) from None
        if scope is None and not new_models and not is_needed():
            return IdleNight([*self._held_window_warnings(stored.record), *replay.reading_notices])
        with explained("read the source or the state", self._engine.storage.options):
            if scope is None:
                night = self._fold_without_changes(replay, new_models)
            else:
                night = self._fold_changes(replay, scope, new_models)
            counts = night.folded.counts.replacing(self._time_ends(replay, night, scope))
            load_notices = [*replay.lost_round_warnings, *night.load_notices]
            if scope is not None and counts.rows > counts.rounds:  # Otherwise no round has two rows.
                load_notices += repeat_warnings(replay, night.plan.canonical)
            counts, readings = self._whole_fit(replay, night, counts)
        folded = replace(night.folded, counts=counts)
        return replace(night, folded=folded, readings=readings, load_notices=load_notices)

    def _held_window_warnings(self, record: Record) -> list[Notice]:
        """Warn again while a stray time holds the window, since new rows then fall before it unseen."""
        time_type, ends = load_schema(record.schema).field("t0").type, stored_ends(record.readings)
        held = held_window_warning(self._archive.spec, time_type, ends, record.period)
        return [held] if held else []

    def _whole_fit(
        self, replay: Replay, night: FoldedNight, counts: Counts
    ) -> tuple[Counts, list[dict[str, Any]]]:
        """Give the counts and the readings with the whole archive's fit, and not just tonight's."""
        if not night.resumed:
            return counts, with_fit(night.readings, counts)

        def measure() -> Counts:
            rows = FoldInput(self._archive, night.plan, replay.rows_since(replay.window_start))
            return fold(rows.routed(night.period)).counts

        record, is_corrected = replay.stored.record, night.groups_recomputed > 0
        return with_archive_fit(
            night.plan, record, night.readings, counts, measure, is_corrected=is_corrected
        )

    def _time_ends(self, replay: Replay, night: FoldedNight, scope: Scope | None) -> TimeEnds:
        """Find the ends of the whole archive's times, of which the fold has seen a part."""

        def tick(time: Any) -> int | None:
            return None if time is None else tick_of(time, replay.time_type)

        return continued_ends(
            stored_ends(replay.stored.record.readings),
            night.folded.counts.summary(TimeEnds),
            replay.time_type,
            first_change=tick(replay.first_change(scope)),
            read_from=tick(scope.start) if scope else None,
            measure=lambda: FoldInput(self._archive, night.plan, replay.rows_since(None)).time_ends,
        )

    def _folded_night(self, replay: Replay, plan: Plan, folded: Folded) -> FoldedNight:
        added = zip(self.trackers, replay.added, strict=True)
        positions = [tracker.position(None, tables) for tracker, tables in added]
        rows_read = max(folded.counts.rows_read, replay.rows_scanned)
        return FoldedNight(
            plan,
            folded,
            replay.contents(),
            positions,
            replay.readings,
            replay.stored.record.period,
            rows_read,
        )

    def _fold_at_right_lags(
        self, replay: Replay, first_plan: Plan, rows: FoldInput | None, scope: Scope | None, stored: Frame
    ) -> FoldedNight:
        """Fold onto the stored states. A group whose issue times ask for another lag begins again."""
        engine, period = self._engine, replay.stored.record.period
        plan = replace(first_plan, groups=replay.stored.record.groups)
        while True:
            states = with_changes(engine, stored, replay.keys, scope)
            routed = (
                rows.routed_onto(states, period, plan) if rows else route_frame(engine, plan, None, states)
            )
            folded = fold_once(routed)
            if (wrong := wrong_lags(engine, folded)) is None:
                break
            plan = with_found_lags(plan, wrong)
            scope = replay.scope_with_restarts(wrong)
            rows = FoldInput(self._archive, plan, replay.rows(scope))
        if not plan.suits(folded.counts.groups):
            raise RebuildNeededError("the alarms' threshold changed with the number of groups")
        night = replace(self._folded_night(replay, first_plan, folded), resumed=True, scope=scope)
        if plan.found_lags is None or not (restarted := engine.count(replay.stored_among(plan.found_lags))):
            return night
        lag_changed = LAG_CHANGED(
            f"The issue times in {plan.spec.issued!r} have changed the lag of "
            f"{counted(restarted, 'group')}, so the results there were computed again from the start."
        )
        return replace(night, load_notices=[lag_changed])

    def _fold_onto_states(
        self,
        replay: Replay,
        plan: Plan,
        rows: FoldInput | None,
        scope: Scope | None,
        new_models: NewModels | None,
    ) -> FoldedNight:
        stored = new_models.states(plan) if new_models else replay.stored.groups
        night = self._fold_at_right_lags(replay, plan, rows, scope, stored)
        if stale := night.groups_recomputed:
            night.reasons.append(f"rows changed before the checkpoint in {counted(stale, 'group')}")
        if new_models:
            night.reasons.append(MODELS_JOINED)
            night = replace(night, rows_read=night.rows_read + new_models.rows_read)
        if not self._archive.spec.forecasts:  # The source says which models there are.
            record = replay.stored.record
            before = dict(zip(record.contents["models"], record.answering, strict=False))
            now = zip(plan.spec.models, answering_models(night.folded.counts), strict=False)
            if any(before.get(name, True) != has_forecasts for name, has_forecasts in now):
                raise RebuildNeededError("a model has come or gone")
        return night

    def _fold_without_changes(self, replay: Replay, new_models: NewModels | None) -> FoldedNight:
        """Make the night's tables from the stored states, when no group needs to be folded again."""
        archive = self._archive
        if not archive.layout.rows_stand_alone:
            raise RebuildNeededError("the tables must be written again")
        if new_models:  # The stored schema lacks their columns.
            canonical = replay.rows_since(replay.lookback_start).canonical
        else:
            schema = load_schema(replay.stored.record.schema)
            canonical = complete(archive, replay.inventory, schema)
        return self._fold_onto_states(replay, self._plan(canonical), None, None, new_models)

    def _fold_changes(self, replay: Replay, scope: Scope, new_models: NewModels | None) -> FoldedNight:
        """Fold the groups in `scope` again or, if the window has moved on, the whole of the new window."""
        table = replay.rows(scope)
        plan = self._plan(table.canonical)
        rows = FoldInput(self._archive, plan, table)
        period = replay.stored.record.period
        if rows.window is None or (period is not None and rows.latest_period == period):
            return self._fold_onto_states(replay, plan, rows, scope, new_models)
        if period is None:
            raise RebuildNeededError("the window has its first outcomes")
        # The latest outcome is not among these rows, or lies in a later period.
        whole = FoldInput(self._archive, plan, replay.rows_since(replay.window_start))
        if whole.latest_period == period:
            return self._fold_onto_states(replay, plan, rows, scope, new_models)
        if whole.latest_period is None or whole.latest_period < period:
            raise RebuildNeededError("the window moved back")
        folded = fold(whole.routed(whole.latest_period))
        night = self._folded_night(replay, plan, folded)
        return replace(night, period=whole.latest_period, reasons=["the window moved"])


def _stored_rows(
    output: Output, name: str, table: DeltaTable, night: FoldedNight, since: Since | None = None
) -> Frame:
    """Read a stored table, with its keys and times under their internal names."""
    spec = night.plan.spec
    internal = [*key_names(len(spec.by)), *time_names(len(spec.time))]
    labels = keys_in(name, [night.name_of(column) for column in (*spec.by, *spec.time)])
    renamed = dict(zip(labels, internal, strict=True))
    return output.as_table(table.read(since), renamed).frame


def _still_valid(output: Output, old: Frame, night: FoldedNight, also: nw.Expr | None = None) -> Frame:
    """Keep the rows of untouched groups, and those of touched ones up to their floor that meet `also`."""
    if night.scope is None:
        return old
    keys = night.plan.canonical.keys.names
    rows = output.engine.join(old, night.scope.groups.select(*keys, "stale", "floor"), keys, "left")
    is_valid = ~nw.col("stale") & (nw.col("t0") <= nw.col("floor"))
    return rows.filter(nw.col("stale").is_null() | (is_valid if also is None else is_valid & also))


def continued_table(output: Output, name: str, table: DeltaTable, night: FoldedNight) -> Frame:
    """Give all of `rejected` or `alarms`: the stored rows that still hold, and those of tonight's fold."""
    old, new = _stored_rows(output, name, table, night), night.folded.tables[name]
    if name == ALARMS:
        old = with_numbered_times(old, "began")
    old = _still_valid(output, old, night).select(*new.columns)
    return output.engine.keep(output.engine.concat([old, new]))


def paths_since(night: FoldedNight) -> Since | None:
    """Return the time from which the stored paths are replaced, or None if all of them are."""
    if night.scope is None or night.scope.earliest is None:
        return None
    kind = night.plan.canonical.times[0].type
    moved = (time_at(tick, kind) for tick in night.folded.counts.moved_ends)
    return Since(night.name_of(night.plan.spec.time[0]), min([night.scope.earliest, *moved]))


def continued_paths(output: Output, table: DeltaTable, night: FoldedNight, new: ResultTable) -> ResultTable:
    """Return the rows to write from `paths_since` on: the new ones, and the old ones that still hold."""
    since = paths_since(night)
    columns = [str(column.source) for column in new.columns]
    is_regular = nw.col("rounds") % night.plan.spec.paths == 0  # The fold gives each path's last row again.
    old = _still_valid(output, _stored_rows(output, PATHS, table, night, since), night, is_regular)
    rows = output.engine.concat([old.select(*columns), new.frame.select(*columns)])
    rows = rows if since is None else rows.filter(nw.col("t0") >= since.value)
    return replace(new, frame=output.engine.keep(rows))
