"""How many rows may be skipped for bad values, and what is said of them."""

from __future__ import annotations

import narwhals as nw

from savi_spark.engines.computing import Engine, Folded
from savi_spark.folding.columns import first_row, spelled_place
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.stray_times import strays_of
from savi_spark.folding.task.schemas import REJECTED
from savi_spark.sources.steps.periods import Window, time_at, time_literal
from savi_spark.support.errors import InputError, counted

_MOST = 0.01


def _count_beyond_the_window(engine: Engine, plan: Plan, folded: Folded, period: int | None) -> int:
    """Count the rejected rows at stray times after the window, which no result would have covered."""
    ends, kind = folded.counts.time_ends, plan.canonical.times[0].type
    strays = strays_of(ends, kind).late
    if period is None or not strays or Window(plan.spec, kind).period_of(strays[-1]) <= period:
        return 0
    beyond = folded.tables[REJECTED].filter(
        nw.col("t0") > time_literal(time_at(ends.latest[len(strays)], kind))
    )
    return engine.count(beyond)


def rejection_notes(engine: Engine, plan: Plan, folded: Folded, period: int | None) -> list[str]:
    """Say how many rows were skipped, or raise if they are too many. `period` is the window's latest."""
    if (rejected := folded.tables.get(REJECTED)) is None:
        return []
    if not (count := engine.count(rejected)):
        return []
    labels = plan.canonical.labels
    earliest = engine.collect(
        rejected.sort(*plan.canonical.times.names, *plan.canonical.keys.names, nulls_last=True).head(1)
    )
    first = first_row(earliest)
    place = spelled_place(first, labels)
    example = f"The first is at {place}, where {first['bad_column']!r} is {first['problem']}."
    if count - _count_beyond_the_window(engine, plan, folded, period) > _MOST * folded.counts.rows:
        raise InputError(
            f"{count:,} of {counted(folded.counts.rows, 'row')} have bad values, and --bad-rows skip passes "
            f"over at most {_MOST:.0%}. {example}\nCorrect them, or name a code for a missing value with "
            "--missing."
        )
    return [f"{counted(count, 'row')} with bad values skipped, and listed in `rejected`. {example}"]
