"""Each check on the set-up, and each optional statistic, is a monitor that rides along with the fold.

A wrong time, unit, outcome or lag leaves marks in the numbers, and looking for them while the rows stream
past costs no second pass. A monitor owns all that it needs for that: its arrays in each group's state, their
update, its columns or tables, its summary with the way to merge that across tasks, and its notices. So to add
one, write a subclass of `Monitor` in a file here, and put a line at the end of `MONITORS`.
"""

from __future__ import annotations

import pkgutil

from savi_spark.folding.counts import Counts
from savi_spark.folding.monitors.monitor import Context, Monitor
from savi_spark.folding.plan import Plan
from savi_spark.support.notices import Notice


def _monitor(place: str) -> type[Monitor]:
    kind: type[Monitor] = pkgutil.resolve_name(f"{__name__}.{place}")
    return kind


# Monitors are called, and give their notices, in this order. A new one goes last, since its arrays then come
# last in the stored state, and a state that ends before them can still be read.
MONITORS = [
    _monitor("claims:Claims"),
    _monitor("claims:GuardedClaims"),  # It reads the changes of outcome before a chunk is added to them.
    _monitor("statistics:ClassicalTests"),
    _monitor("statistics:ModelSets"),
    _monitor("statistics:CalibrationTables"),
    _monitor("paths:Paths"),
    _monitor("issue_times:IssueTimes"),
    _monitor("stray_times:StrayTimes"),
    _monitor("overlap:Overlap"),
    _monitor("outcome_changes:ChangingOutcome"),
    _monitor("keys:LeadsOfZero"),
    _monitor("forecast_values:Percentages"),
    _monitor("fit:FitCheck"),
    _monitor("forecast_values:PerfectModels"),
    _monitor("champion:Champion"),
    _monitor("keys:LookalikeKeys"),
]


def monitors_of(plan: Plan) -> list[type[Monitor]]:
    return [monitor for monitor in MONITORS if monitor.applies(plan)]


def notices_of(plan: Plan, counts: Counts, context: Context | None = None) -> list[Notice]:
    """Give the monitors' notices on a whole fold, from the merged counts of all its tasks."""
    context = context or Context()
    return [notice for monitor in monitors_of(plan) for notice in monitor.notices(plan, counts, context)]
