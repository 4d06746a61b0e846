"""A night announces the alarms that the stored table lacks, unless they only retell the past.

Each night's `alarms` table holds all alarms, old and new. While the test stays the same, the new ones are
those that the stored table lacks. Another setting, window or threshold gives other alarms for past rounds
too. Then only those count as new that come after the last round which the stored comparisons had seen.

The news is stored with the state, which is committed before the run can announce anything. So if that run
crashes, the next one finds its news there, and announces it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals as nw

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import DeltaTable
from savi_spark.findings.actions import alarm_notices
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import COMPARISONS, RUN_ID, RUNS
from savi_spark.folding.canonical import time_names
from savi_spark.folding.tables import ALARMS
from savi_spark.nightly.incremental.fold import FoldedNight
from savi_spark.nightly.runs import has_finished
from savi_spark.nightly.state import Record
from savi_spark.store.output import Output
from savi_spark.support.errors import counted
from savi_spark.support.notices import Notice, from_stored_line, note

ALARMS_WITHDRAWN = note("alarms_withdrawn", "Corrected rows have taken away alarms that were raised before.")

_MOST_LISTED = 10


class News(NamedTuple):
    """One run has so many new `alarms`, and these `notices` tell of them."""

    run_id: str
    alarms: int
    notices: list[Notice]


@dataclass(frozen=True)
class AlarmRecord:
    """This is kept with the state. A stored alarm and a new one are alike only under the same `test`."""

    test: list[Any]
    rows: int  # The table of alarms has so many.
    news: list[News]  # That of any crashed runs comes first, and that of the record's own run last.

    @classmethod
    def of(cls, record: Record | None) -> AlarmRecord | None:
        if record is None or record.alarms is None:
            return None
        news = [
            News(run_id, count, list(map(_stored_notice, notices)))
            for run_id, count, notices in record.alarms["news"]
        ]
        return cls(record.alarms["test"], record.alarms["rows"], news)


def _stored_notice(stored: str | dict[str, Any]) -> Notice:
    """Read a notice from the record, in which earlier releases stored only its line."""
    return from_stored_line(stored) if isinstance(stored, str) else Notice(**stored)


def alarm_test(night: FoldedNight, settings: Mapping[str, Any]) -> list[Any]:
    """List what decides the alarms, beside the rows."""
    rivals = night.plan.rivals
    assert rivals is not None
    free = ("skill", "strict", "accept", "paths", "classical", "bad_rows")
    return [
        rivals.watched(night.folded.counts.groups),
        night.period,
        list(night.plan.spec.models),
        {key: value for key, value in settings.items() if key not in free},
    ]


class AlarmNews:
    """This compares tonight's alarms with the stored tables, so it must be used before they are written."""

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

    def _as_written_by(self, earlier: AlarmRecord | None) -> Frame | None:
        """Read the stored alarms, if they are those of the run that the record is from."""
        stored = self._stored(ALARMS, self._identity)
        if stored is None or earlier is None:
            return None
        written = stored.filter(nw.col(RUN_ID) == earlier.news[-1].run_id).select(*self._identity)
        return written if self._engine.count(written) == earlier.rows else None

    def record(self, run_id: str, test: list[Any], last_run: Record | None) -> AlarmRecord:
        """Find tonight's news, and put before it any that the last run did not get to announce."""
        engine, earlier = self._engine, AlarmRecord.of(last_run)
        stored = self._as_written_by(earlier)
        if stored is not None and earlier is not None and earlier.test == test:
            new = engine.join(self._now, stored, self._identity, "anti")
            withdrawn = engine.count(engine.join(stored, self._now, self._identity, "anti"))
        else:
            new, withdrawn = self._since_last_run(), 0
        unannounced = []
        if earlier and last_run and not has_finished(self._output, self._existing.get(RUNS), last_run):
            # If the last run did not get to write its alarms, they have just been found again.
            unannounced = earlier.news[:-1] if stored is None else earlier.news
        new = engine.keep(new)
        count = engine.count(new)
        notices = alarm_notices(self._findings, new, count, _MOST_LISTED)
        if withdrawn:
            notices.append(
                ALARMS_WITHDRAWN(f"The source's changes have withdrawn {counted(withdrawn, 'alarm')}.")
            )
        return AlarmRecord(test, engine.count(self._now), [*unannounced, News(run_id, count, notices)])
