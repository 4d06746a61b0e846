"""A night announces the alarms that the stored table lacks, unless they only retell the past."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals as nw

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import DeltaTable
from savi_spark.findings.actions import ALARM, alarm_lines
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import COMPARISONS, RUN_ID
from savi_spark.folding.columns import time_names
from savi_spark.folding.task.schemas import ALARMS
from savi_spark.nightly.incremental.fold import FoldedNight
from savi_spark.nightly.state import Record
from savi_spark.store.output import Output
from savi_spark.support.errors import counted

_MOST_LISTED = 10


class News(NamedTuple):
    """One run has so many new `alarms`, and these `notes` tell of them."""

    run_id: str
    alarms: int
    notes: list[str]


@dataclass(frozen=True)
class AlarmRecord:
    """This is kept with the state. A stored alarm and a new one are alike only under the same `test`."""

    test: list[Any]
    rows: int
    # The state is committed before its run can announce anything, so a crash leaves these to the next.
    news: list[News]

    @classmethod
    def of(cls, record: Record | None) -> AlarmRecord | None:
        if record is None or record.alarms is None:
            return None
        return cls(
            record.alarms["test"], record.alarms["rows"], [News(*news) for news in record.alarms["news"]]
        )


def alarm_test(night: FoldedNight, settings: Mapping[str, Any]) -> list[Any]:
    """List what decides the alarms, beside the rows."""
    rivals = night.plan.rivals
    assert rivals is not None
    free = ("skill", "strict", "paths", "classical", "bad_rows")
    return [
        rivals.watched(night.folded.counts.groups),
        night.period,
        list(night.plan.spec.models),
        {key: value for key, value in settings.items() if key not in free},
    ]


class Announcer:
    def __init__(self, output: Output, existing: Mapping[str, DeltaTable], findings: Findings) -> None:
        self._output, self._existing, self._findings = output, existing, findings
        self._engine, self._now = output.engine, findings.tables[ALARMS].frame
        self._keys = list(findings.keys)
        self._identity = [*self._keys, "rival", *time_names(len(findings.about.time))]

    def _stored(self, name: str, columns: list[str]) -> Frame | None:
        """Read a stored table, unless it lacks tonight's keys and times."""
        if name not in self._existing:
            return None
        names = self._findings.about.internal_names(name)
        frame = self._output.as_table(self._existing[name].read_latest(), names).frame
        then, now = frame.collect_schema(), self._now.collect_schema()
        if any(then.get(column) != now[column] for column in columns):
            return None
        return frame

    def _since_last_run(self) -> Frame:
        """Give the alarms that come after every round that the stored comparisons of their group had seen."""
        stored = self._stored(COMPARISONS, self._keys)
        if stored is None:
            return self._now if COMPARISONS not in self._existing else self._now.head(0)
        last = "last_time" if "last_time" in stored.columns else "last_time0"
        if stored.collect_schema()[last] != self._now.collect_schema()["t0"]:
            return self._now.head(0)
        seen = nw.col(last).max().alias("seen")
        ends = stored.group_by(*self._keys).agg(seen) if self._keys else stored.select(seen)
        alarms = self._engine.join(self._now, ends, self._keys, "left")
        return alarms.filter((nw.col("t0") > nw.col("seen")).fill_null(True)).drop("seen")

    def _notes(self, new: Frame, count: int, withdrawn: int) -> list[str]:
        notes = alarm_lines(self._findings, new, _MOST_LISTED) if count else []
        if count > _MOST_LISTED:
            notes.append(f"{ALARM} ... and {count - _MOST_LISTED:,} earlier ones are new too. See `alarms`.")
        if withdrawn:
            notes.append(f"The source's changes have withdrawn {counted(withdrawn, 'alarm')}.")
        return notes

    def _as_written_by(self, earlier: AlarmRecord | None) -> Frame | None:
        """Read the stored alarms, if they are those of the run that the record is from."""
        stored = self._stored(ALARMS, self._identity)
        if stored is None or earlier is None:
            return None
        written = stored.filter(nw.col(RUN_ID) == earlier.news[-1].run_id).select(*self._identity)
        return written if self._engine.count(written) == earlier.rows else None

    def record(
        self, run_id: str, test: list[Any], earlier: AlarmRecord | None, *, is_announced: bool
    ) -> AlarmRecord:
        """Find tonight's news, after any that the `earlier` record holds unless that `is_announced`."""
        engine, stored = self._engine, self._as_written_by(earlier)
        if stored is not None and earlier is not None and earlier.test == test:
            new = engine.join(self._now, stored, self._identity, "anti")
            withdrawn = engine.count(engine.join(stored, self._now, self._identity, "anti"))
        else:
            new, withdrawn = self._since_last_run(), 0
        left = [] if earlier is None or is_announced else earlier.news
        if stored is None:  # What the last run did not get to write has been found again.
            left = left[:-1]
        new = engine.keep(new)
        count = engine.count(new)
        news = News(run_id, count, self._notes(new, count, withdrawn))
        return AlarmRecord(test, engine.count(self._now), [*left, news])
