"""The table `paths` has a row for each round of each comparison, or for every Nth and the last.

It is the one table that grows with the rows. So its rounds are taken from the kernel's traces as they pass,
and are handed over whenever many have gathered.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.monitors.monitor import Monitor, Results, Rounds
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows import rounds
from savi_spark.folding.tables import PATHS, NamedTable
from savi_spark.scores._base import X
from savi_spark.stats._state import TRACE_ROUNDS, TRACE_TOTAL
from savi_spark.support.arrays import Floats, Ints, stretches

_ROWS_HELD = 500_000
_MOST_SLICES = 500


class _PathRounds(NamedTuple):
    """These rounds are wanted in the `paths` table, and are held until it is built."""

    groups: Ints
    pairs: Ints
    times: Ints
    columns: Floats


@dataclass(eq=False)
class Paths(Monitor):
    _held: list[_PathRounds] = field(default_factory=list)

    needs_traces = True

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return bool(plan.spec.paths)

    def add_rounds(self, closed: Rounds) -> None:
        segments, values, times, traces = closed
        places, segment_of = segments.spread()
        wanted = ~np.isnan(values[:, X, places])
        if (every := self.plan.spec.paths) > 1:
            wanted &= traces[:, TRACE_ROUNDS, places] % every == 0
        pairs = np.repeat(np.arange(len(wanted)), np.count_nonzero(wanted, axis=1))
        groups, at = (
            np.broadcast_to(line, wanted.shape)[wanted] for line in (segments.slots[segment_of], places)
        )
        columns = np.empty((traces.shape[1], len(at)))
        flat = pairs * traces[0].size + at
        for row, line in enumerate(columns):
            traces.reshape(-1)[row * traces.shape[2] :].take(flat, out=line, mode="clip")
        self._held.append(_PathRounds(groups, pairs, times.take(at, axis=1), columns))

    def _table(self, part: _PathRounds) -> pa.Table:
        count = part.columns[TRACE_ROUNDS]
        columns = {"pair": part.pairs, "rounds": count, "advantage": part.columns[TRACE_TOTAL] / count}
        numbers = self.plan.question.kernel.path(part.columns, self.lags[part.groups])
        return self.maker.table(
            PATHS, part.groups, columns | numbers | self.maker.times(part.times, "t")
        ).rows

    def held_tables(self, *, is_last: bool) -> Iterator[NamedTable]:
        """At the end, a few long paths are put in order by slicing, which saves the engine a sort."""
        if not self._held or not (is_last or sum(len(part.pairs) for part in self._held) > _ROWS_HELD):
            return
        parts, self._held = self._held, []
        rows, pairs = pa.concat_tables(map(self._table, parts)), len(self.plan.question.pairs)
        if is_last and self.groups.count * pairs * len(parts) <= _MOST_SLICES and len(rows):
            ranks = np.argsort(self.groups.in_key_order())
            paths = np.concatenate([ranks[part.groups] * pairs + part.pairs for part in parts])
            in_order = sorted(stretches(paths), key=lambda span: paths[span[0]])
            rows = pa.concat_tables(rows[start:stop] for start, stop in in_order)
        yield NamedTable(PATHS, rows)

    def tables(self, results: Results) -> Iterator[NamedTable]:
        """Give each path's last round, unless it is an Nth one or a nightly job has stored it already."""
        if (every := self.plan.spec.paths) > 1:
            last_times = self.maker.times(results.of(self.state["marks"])[:, rounds.LAST].T, "t")
            ends = self.maker.table(PATHS, results.pair_groups, results.columns | last_times).rows
            yield NamedTable(
                PATHS, ends.filter((results.columns["rounds"] % every > 0) & ~results.is_carried)
            )
