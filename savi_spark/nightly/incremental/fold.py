"""A night is folded from the stored state if it can be, and else from the start. Nothing is written."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from savi_spark.engines.computing import Folded, Frame
from savi_spark.findings.names import Names, kind_of
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.time_ends import TimeEnds
from savi_spark.folding.task.counts import Counts
from savi_spark.nightly.changes.tracker import RebuildNeededError, Tracker
from savi_spark.nightly.incremental.fit import continued_fit, with_fit
from savi_spark.nightly.incremental.new_models import NewModels
from savi_spark.nightly.incremental.repeats import repeat_warnings
from savi_spark.nightly.incremental.replay import Replay
from savi_spark.nightly.incremental.scope import Scope, with_changes
from savi_spark.nightly.incremental.time_ends import continued_ends, stored_ends
from savi_spark.nightly.settings import MODELS_JOINED
from savi_spark.nightly.state import Stored
from savi_spark.routing.fold_input import FoldInput
from savi_spark.routing.found_lags import take_wrong_lags, with_found_lags
from savi_spark.sources.archive import FORECASTS, Archive
from savi_spark.sources.decode import Contents, decode, stored_contents, typed_table
from savi_spark.sources.formats.typed_table import load_schema
from savi_spark.sources.steps.periods import tick_of
from savi_spark.support.errors import counted
from savi_spark.support.failures import brief, explained, is_outside_failure
from savi_spark.support.locations import scrubbed
from savi_spark.support.notices import Notice, as_notice


@dataclass(frozen=True)
class FoldedNight:
    """A folded night holds the result of a fold, and all else that is needed to commit it."""

    plan: Plan
    folded: Folded
    contents: Contents
    positions: list[dict[str, Any]]
    readings: list[dict[str, Any]]
    period: int | None  # The window ends with this period.
    rows_read: int
    reasons: list[str] = field(default_factory=list)
    # A resumed fold went on from the stored states. Its scope has the groups that changed, if any did.
    resumed: bool = False
    scope: Scope | None = None
    # These are about tonight's load, and not about the source as it stands, so they are given once.
    passing_notices: Sequence[Notice] = ()

    @property
    def names(self) -> Names:
        return Names(kind_of(self.plan.spec), self.plan.spec, {})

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


def which_models_have_forecasts(folded: Folded) -> list[bool]:
    """Tell, for each model, whether any row has a forecast from it."""
    return [absent < folded.counts.rows for absent in folded.counts.absent]


class IncrementalFold:
    def __init__(self, archive: Archive, trackers: Sequence[Tracker], settle: int) -> None:
        self._archive, self._engine, self._trackers, self._settle = archive, archive.engine, trackers, settle

    def _plan(self, canonical: Canonical) -> Plan:
        after_lag = self._archive.layout.tracking().settles_after_lag
        return replace(Plan.of(canonical), settle=self._settle, settles_after_lag=after_lag)

    def from_scratch(self) -> FoldedNight:
        archive, trackers = self._archive, self._trackers
        tables = [typed_table(archive, tracker.index, tracker.read()) for tracker in trackers]
        table = decode(archive, tables)
        plan = self._plan(table.canonical)
        rows = FoldInput(archive, plan, table)
        folded = rows.fold(rows.latest_period)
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
    ) -> FoldedNight | None:
        """Fold the source's changes onto the stored states, or raise RebuildNeededError.

        Return None if nothing has changed, unless the fold `is_needed` anyway.
        """
        replay = Replay(self._archive, self._trackers, stored)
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
            return None
        with explained("read the source or the state", self._engine.storage.options):
            if scope is None:
                night = self._fold_without_changes(replay, new_models)
            else:
                night = self._fold_changes(replay, scope, new_models)
            counts = night.folded.counts
            counts.time_ends = self._time_ends(replay, night, scope)
            if scope is not None and counts.rows > counts.rounds:  # Otherwise no round has two rows.
                replay.notices += repeat_warnings(replay, night.plan.canonical, replay.window_start)
            return self._with_fit(
                replay, replace(night, passing_notices=list(map(as_notice, replay.notices)))
            )

    def _with_fit(self, replay: Replay, night: FoldedNight) -> FoldedNight:
        """Check the fit on the archive's first rounds, and not on the few that the fold has seen."""
        if not night.resumed:
            return replace(night, readings=with_fit(night.readings, night.folded.counts))

        def measure() -> Counts:
            rows = FoldInput(self._archive, night.plan, replay.rows_since(replay.window_start))
            return rows.fold(night.period).counts

        is_corrected = night.groups_recomputed > 0
        readings = continued_fit(
            night.plan,
            replay.stored.record,
            night.readings,
            night.folded.counts,
            measure,
            is_corrected=is_corrected,
        )
        return replace(night, readings=readings)

    def _time_ends(self, replay: Replay, night: FoldedNight, scope: Scope | None) -> TimeEnds:
        """Find the ends of the whole archive's times, of which the fold has seen a part."""

        def tick(time: Any) -> int | None:
            return None if time is None else tick_of(time, replay.time_type)

        return continued_ends(
            stored_ends(replay.stored.record.readings),
            night.folded.counts.time_ends,
            replay.time_type,
            first_change=tick(replay.first_change(scope)),
            read_from=tick(scope.start) if scope else None,
            measure=lambda: FoldInput(self._archive, night.plan, replay.rows_since(None)).time_ends,
        )

    def _folded_night(self, replay: Replay, plan: Plan, folded: Folded, **more: Any) -> FoldedNight:
        added = zip(self._trackers, replay.added, strict=True)
        positions = [tracker.position(None, tables) for tracker, tables in added]
        rows_read = max(folded.counts.rows_read, replay.rows_scanned)
        contents = stored_contents(self._archive, replay.inventory, replay.readings[FORECASTS])
        night = FoldedNight(
            plan,
            folded,
            replace(contents, notices=[*replay.decoding_notices, *contents.notices]),
            positions,
            replay.readings,
            replay.stored.record.period,
            rows_read,
        )
        return replace(night, **more)

    def _fold_at_right_lags(
        self, replay: Replay, plan: Plan, rows: FoldInput | None, scope: Scope | None, stored: Frame
    ) -> tuple[Folded, Scope | None]:
        """Fold onto the stored states. A group whose issue times ask for another lag begins again."""
        engine, period = self._engine, replay.stored.record.period
        plan = replace(plan, groups=replay.stored.record.groups)
        while True:
            states = with_changes(engine, stored, replay.keys, scope)
            folded = rows.fold_onto(states, period, plan) if rows else engine.fold(plan, None, states)
            if (wrong := take_wrong_lags(engine, folded)) is None:
                break
            plan = with_found_lags(plan, wrong)
            scope = replay.scope_with_restarts(wrong)
            rows = FoldInput(self._archive, plan, replay.rows(scope))
        if not plan.suits(folded.counts.groups):
            raise RebuildNeededError("the alarms' threshold changed with the number of groups")
        if plan.found_lags is not None and (restarted := replay.count_stored(plan.found_lags)):
            replay.notices.append(
                f"The issue times in {plan.spec.issued!r} have changed the lag of "
                f"{counted(restarted, 'group')}, so the results there were computed again from the start."
            )
        return folded, scope

    def _fold_onto_states(
        self,
        replay: Replay,
        plan: Plan,
        rows: FoldInput | None,
        scope: Scope | None,
        new_models: NewModels | None,
    ) -> FoldedNight:
        stored = new_models.states(plan) if new_models else replay.stored.groups
        folded, scope = self._fold_at_right_lags(replay, plan, rows, scope, stored)
        night = self._folded_night(replay, plan, folded, resumed=True, scope=scope)
        if scope and scope.stale:
            night.reasons.append(f"rows changed before the checkpoint in {counted(scope.stale, 'group')}")
        if new_models:
            night.reasons.append(MODELS_JOINED)
            night = replace(night, rows_read=night.rows_read + new_models.rows_read)
        if not self._archive.spec.forecasts:  # The source says which models there are.
            record = replay.stored.record
            before = dict(zip(record.contents["models"], record.answering, strict=False))
            now = zip(plan.spec.models, which_models_have_forecasts(folded), strict=False)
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
            canonical = archive.canonical(
                archive.survey.completed(replay.inventory), schema, replay.inventory
            )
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
        folded = whole.fold(whole.latest_period)
        return self._folded_night(
            replay, plan, folded, period=whole.latest_period, reasons=["the window moved"]
        )
