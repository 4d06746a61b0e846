"""Issue times show what lag each row needs: one more than the earlier rounds that end after it was issued.

A stated lag that is smaller is refused. Where no lag is stated, the table `wrong_lags` lists the groups that
were folded at another lag than the least that they need, so that the caller can fold them again.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from savi_spark.folding.arrow_values import EARLIEST
from savi_spark.folding.canonical import ISSUED
from savi_spark.folding.monitors.monitor import Monitor, Results, Rows
from savi_spark.folding.plan import LAG, Plan
from savi_spark.folding.problems import DERIVED, STRUCTURE, Check
from savi_spark.folding.rows.batch import RowValues
from savi_spark.folding.states import StateArray, StateArrays
from savi_spark.folding.tables import WRONG_LAGS, NamedTable
from savi_spark.scores._base import missing
from savi_spark.spec.fold_options import MOST_LAG
from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Bools, Ints
from savi_spark.support.compiling import jit

_RECENT, _NEEDED_LAG = "recent", "needed_lag"


@jit
def _recent_length(lag: int) -> int:
    return 2 * lag + 64


@jit
def _needed_lags(recent: Ints, times: Ints, issued: Ints, begins: Bools, rows: Segments, out: Ints) -> None:
    """Write the lag that each row needs: one more than the earlier rounds that come after its issue time.

    `recent` holds a count and then a ring of each group's latest times; it limits how far back this sees.
    """
    for k in range(len(rows.slots)):
        ring, reach = recent[rows.slots[k]], _recent_length(rows.lags[k])
        for i in range(rows.starts[k], rows.stops[k]):
            if begins[i]:
                ring[1 + ring[0] % reach] = times[i]
                ring[0] += 1
            lag = 1
            while lag < min(ring[0], reach) and ring[1 + (ring[0] - 1 - lag) % reach] > issued[i]:
                lag += 1
            out[i] = lag


class IssueTimes(Monitor):
    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return bool(plan.spec.issued)

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        return {
            _RECENT: StateArray((1 + _recent_length(room),), np.int64),
            # A new model's forecasts may change a lag that follows from the issue times.
            _NEEDED_LAG: StateArray((1,), np.int64, joinable=not plan.derives_lags),
        }

    def add_rows(self, rows: Rows) -> None:
        batch, places, segments, given = rows.batch, rows.places, rows.segments, rows.values
        assert batch.issued is not None
        assert isinstance(given, RowValues)  # Rows with issue times are never pooled.
        spec, issued = self.plan.spec, batch.issued[places]
        needed = np.zeros(len(places), dtype=np.int64)
        _needed_lags(self.state[_RECENT], rows.periods, issued, rows.begins, segments, needed)
        is_used = (given.weights > 0) & ~np.all([missing(forecast) for forecast in given.forecasts], axis=0)
        unknown = is_used & (issued == EARLIEST)
        check = Check(
            STRUCTURE, f"Column {spec.issued!r} has missing times", "null", "Fill in the issue times."
        )
        batch.problems.add(check, batch.table, places[unknown])
        needed[~is_used | unknown] = 0
        most = self.state[_NEEDED_LAG][:, 0]
        most[segments.slots] = np.maximum(most[segments.slots], np.maximum.reduceat(needed, segments.starts))
        if self.plan.derives_lags:
            remedy = "Correct the issue times, or leave those rows out with --filter."
            headline = f"Column {spec.issued!r} asks for too large a lag"
            check = Check(DERIVED, headline, f"issued over {MOST_LAG:,} rounds ahead", remedy)
            batch.problems.add(check, batch.table, places[needed > MOST_LAG], also={ISSUED: str(spec.issued)})
            return
        lags = np.append(1, segments.lags[segments.spread()[1]])
        if (early := needed > lags).any():
            remedy = "Leave out --lag to have it set from them, or pass --lag {largest}"
            if isinstance(spec.lag, str):
                needed = needed - lags + (spec.lag_offset or 0)
                remedy = "Check --lag-step, or pass --lag-offset {largest}"
            check = Check(
                DERIVED,
                f"The lag is too small for the issue times in {spec.issued!r}",
                "issued before an outcome that the lag takes as known",
                remedy + " (or more, if this is refused again).",
            )
            also = {ISSUED: str(spec.issued)}
            batch.problems.add(
                check, batch.table, places[early], also=also, largest=float(needed[early].max())
            )

    def tables(self, results: Results) -> Iterator[NamedTable]:
        if self.plan.derives_lags:
            needed = np.maximum(self.state[_NEEDED_LAG][results.groups, 0], 1)
            is_wrong = needed != self.lags[results.groups]
            yield self.maker.table(WRONG_LAGS, results.groups[is_wrong], {LAG: needed[is_wrong]})
