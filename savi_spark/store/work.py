"""A night's fold: from the stored state if it can be, and else from the start. Nothing is written."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from savi_spark.engines.computing import Folded
from savi_spark.findings.names import Names, kind_of
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.plan import Plan
from savi_spark.sources.archive import Archive
from savi_spark.sources.contents import Contents
from savi_spark.sources.feeding import Feed
from savi_spark.sources.reader import load_schema
from savi_spark.store.changes import Tracker, UnplacedError
from savi_spark.store.job import MODELS_JOINED
from savi_spark.store.newcomers import Newcomers
from savi_spark.store.replay import Replay
from savi_spark.store.scope import Scope, with_changes
from savi_spark.store.state import Stored
from savi_spark.support.errors import counted
from savi_spark.support.failures import brief, explained, is_outside_failure
from savi_spark.support.locations import scrubbed


@dataclass(frozen=True)
class Work:
    """A fold that is ready to be committed."""

    plan: Plan
    folded: Folded
    contents: Contents
    positions: list[dict[str, Any]]
    readings: list[dict[str, Any]]
    period: int | None  # The window's latest.
    rows_read: int
    reasons: list[str] = field(default_factory=list)
    # Whether it went on from the stored states; and for which groups, if any has changed.
    resumed: bool = False
    scope: Scope | None = None

    @property
    def names(self) -> Names:
        return Names(kind_of(self.plan.spec), self.plan.spec, {})


def answering(folded: Folded) -> list[bool]:
    return [absent < folded.counts.rows for absent in folded.counts.absent]


class NightFold:
    def __init__(self, archive: Archive, trackers: Sequence[Tracker], settle: int) -> None:
        self._archive, self._engine, self._trackers, self._settle = archive, archive.engine, trackers, settle

    def _plan(self, canonical: Canonical) -> Plan:
        is_grid = self._archive.grid is not None
        return replace(Plan.of(canonical), settle=self._settle, settles_after_lag=is_grid)

    def from_scratch(self) -> Work:
        archive, trackers = self._archive, self._trackers
        assembled = archive.read([tracker.read() for tracker in trackers])
        plan, parts = self._plan(assembled.canonical), assembled.parts
        feed = Feed(archive, plan, assembled)
        folded = feed.fold(feed.latest_period)
        positions = [tracker.position(part, []) for tracker, part in zip(trackers, parts, strict=True)]
        readings = [part.memory for part in parts]
        return Work(
            plan, folded, assembled.contents, positions, readings, feed.latest_period, folded.counts.rows_read
        )

    def resumed(
        self, stored: Stored, is_needed: Callable[[], bool], *, names_more_models: bool
    ) -> Work | None:
        """None if nothing has changed, unless the fold `is_needed` anyway. May raise UnplacedError."""
        replay = Replay(self._archive, self._trackers, stored)
        try:
            newcomers = Newcomers(replay, are_named=True) if names_more_models else None
            places = replay.places()
            if replay.arrivals:
                newcomers = Newcomers(replay, are_named=False)
            scope = replay.scope([*places, *(newcomers.places() if newcomers else ())])
        except Exception as error:
            if not is_outside_failure(error):
                raise
            # If the source itself is unreadable, the rebuild says so.
            cause = scrubbed(brief(error), self._engine.storage.options)[:200]
            raise UnplacedError(
                f"the source's history since the last run is gone or unreadable: {cause}"
            ) from None
        if scope is None and not newcomers and not is_needed():
            return None
        with explained("read the source or the state", self._engine.storage.options):
            return (
                self._carried(replay, newcomers)
                if scope is None
                else self._replayed(replay, scope, newcomers)
            )

    def _work(self, replay: Replay, plan: Plan, folded: Folded, **more: Any) -> Work:
        added = zip(self._trackers, replay.added, strict=True)
        positions = [tracker.position(None, own) for tracker, own in added]
        rows_read = max(folded.counts.rows_read, replay.scanned)
        work = Work(
            plan, folded, replay.contents, positions, replay.readings, replay.stored.record.period, rows_read
        )
        return replace(work, **more)

    def _continued(
        self, replay: Replay, plan: Plan, feed: Feed | None, scope: Scope | None, newcomers: Newcomers | None
    ) -> Work:
        stored = newcomers.states(plan) if newcomers else replay.stored.groups
        states = with_changes(self._engine, stored, replay.keys, scope)
        folded = (
            feed.fold(replay.stored.record.period, states) if feed else self._engine.fold(plan, None, states)
        )
        work = self._work(replay, plan, folded, resumed=True, scope=scope)
        if scope and scope.stale:
            work.reasons.append(f"rows changed before the checkpoint in {counted(scope.stale, 'group')}")
        if newcomers:
            work.reasons.append(MODELS_JOINED)
            work = replace(work, rows_read=work.rows_read + newcomers.rows_read)
        if not self._archive.spec.forecasts:  # The source says which models there are.
            before = dict(
                zip(replay.stored.record.contents["models"], replay.stored.record.answering, strict=False)
            )
            if any(
                before.get(name, True) != now
                for name, now in zip(plan.spec.models, answering(folded), strict=False)
            ):
                raise UnplacedError("a model has come or gone")
        return work

    def _carried(self, replay: Replay, newcomers: Newcomers | None) -> Work:
        """No row has changed."""
        archive = self._archive
        if archive.spec.layout == "nixtla":
            raise UnplacedError("the tables must be written again")
        if newcomers:  # The stored schema lacks their columns.
            canonical = replay.rows_since(replay.horizon).canonical
        else:
            schema = load_schema(replay.stored.record.schema)
            canonical = archive.canonical(archive.survey.completed(replay.contents), schema, replay.contents)
        return self._continued(replay, self._plan(canonical), None, None, newcomers)

    def _replayed(self, replay: Replay, scope: Scope, newcomers: Newcomers | None) -> Work:
        assembled = replay.rows(scope)
        plan = self._plan(assembled.canonical)
        feed, period = Feed(self._archive, plan, assembled), replay.stored.record.period
        if feed.window is None or (period is not None and feed.latest_period == period):
            return self._continued(replay, plan, feed, scope, newcomers)
        if period is None:
            raise UnplacedError("the window has its first outcomes")
        # The latest outcome is not among these rows, or lies in a later period.
        whole = Feed(self._archive, plan, replay.rows_since(feed.window.start_of(period - 1)))
        if whole.latest_period == period:
            return self._continued(replay, plan, feed, scope, newcomers)
        if whole.latest_period is None or whole.latest_period < period:
            raise UnplacedError("the window moved back")
        folded = whole.fold(whole.latest_period)
        return self._work(replay, plan, folded, period=whole.latest_period, reasons=["the window moved"])
