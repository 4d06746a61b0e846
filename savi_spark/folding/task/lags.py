"""Each group has one lag: a stated one, one from a key, or the least that its issue times allow."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import EARLIEST, ISSUED, key_names, numbers
from savi_spark.folding.plan import LAG, Plan
from savi_spark.folding.problems import DERIVED, STRUCTURE, Check
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.batch import Batch, RowValues
from savi_spark.folding.rows.groups import Groups
from savi_spark.folding.state.arrays import NEEDED_LAG, GroupStates
from savi_spark.scores._base import missing
from savi_spark.spec.fold_options import MOST_LAG
from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Bools, Floats, Ints

# This is the lag of a group whose key is no lag.
NO_LAG = 0


class Lags:
    def __init__(self, plan: Plan, groups: Groups) -> None:
        self._plan, self._groups = plan, groups

    @property
    def _key(self) -> str:
        by = self._plan.spec.by
        return key_names(len(by))[by.index(str(self._plan.spec.lag))]

    def leads_of(self, groups: Ints) -> Floats:
        """Give the groups' values of the column that `lag` names."""
        return np.asarray(numbers(self._groups.keys(groups)[self._key]), dtype=np.float64)

    def of(self, groups: Ints, stored_lag: int) -> Ints:
        """Give new groups their lags. `stored_lag` is the guess for one that follows from issue times."""
        spec = self._plan.spec
        if self._plan.derives_lags:
            return self._found(groups, stored_lag)
        stated = self.leads_of(groups) if isinstance(spec.lag, str) else np.full(len(groups), spec.lag or 1.0)
        with np.errstate(invalid="ignore"):
            lags = spec.rounds_of(stated)
        if counted := self._plan.canonical.lags:
            leads = np.array(sorted(counted))
            nearest = np.searchsorted((leads[1:] + leads[:-1]) / 2, stated)
            lags = np.array([counted[lead] for lead in leads])[nearest] + (spec.lag_offset or 0)
            lags = np.where(np.isnan(stated), np.nan, lags)
        is_bad = ~(lags <= MOST_LAG) | ((stated < 0) & (not spec.lag_offset))
        return np.where(is_bad, NO_LAG, np.maximum(lags, 1)).astype(np.int64)

    @cached_property
    def _found_groups(self) -> Groups:
        """Number the groups whose lags an earlier fold has found, by their rows in that table."""
        found, groups = self._plan.found_lags, Groups(self._plan.canonical.keys)
        assert found is not None
        groups.number(found, np.empty(len(found), dtype=np.int64))
        return groups

    def _found(self, groups: Ints, otherwise: int) -> Ints:
        if (found := self._plan.found_lags) is None:
            return np.full(len(groups), otherwise)
        rows = np.empty(len(groups), dtype=np.int64)
        self._found_groups.number(pa.table(self._groups.keys(groups)), rows)
        return np.append(found[LAG].to_numpy(), otherwise)[np.minimum(rows, len(found))]

    def refuse(self, batch: Batch, rows: Ints) -> None:
        """Refuse the rows of groups that have no lag."""
        spec, leads = self._plan.spec, numbers(batch.table[self._key].take(rows))
        headline, is_negative = f"Column {spec.lag!r} is not a lag", (leads < 0) & np.isfinite(leads)
        if is_negative.any():
            remedy = (
                "If the outcomes of those leads were still unknown at issue, pass --lag-offset {largest}, "
                "which counts the rounds from the least lead. Otherwise leave them out with --filter."
            )
            offset = 1 + np.floor(-leads[is_negative].min() / (spec.lag_step or 1) + 1e-9)
            check = Check(STRUCTURE, headline, "negative", remedy)
            batch.refuse(check, rows[is_negative], leads[is_negative], largest=float(offset))
        remedy = "Correct them. If the column is in smaller units than a round, pass --lag-step."
        check = Check(STRUCTURE, headline, f"null or over {MOST_LAG:,} rounds", remedy)
        batch.refuse(check, rows[~is_negative], leads[~is_negative])

    def check_issued(
        self,
        state: GroupStates,
        batch: Batch,
        rows: Ints,
        given: RowValues,
        times: Ints,
        begins: Bools,
        segments: Segments,
    ) -> None:
        """Note the lag that each group's rows need, and refuse those that need more than a stated one."""
        assert batch.issued is not None
        spec, issued = self._plan.spec, batch.issued[rows]
        needed = np.zeros(len(rows), dtype=np.int64)
        rounds.needed_lags(state["recent"], times, issued, begins, segments, needed)
        is_used = (given.weights > 0) & ~np.all([missing(forecast) for forecast in given.forecasts], axis=0)
        unknown = is_used & (issued == EARLIEST)
        check = Check(
            STRUCTURE, f"Column {spec.issued!r} has missing times", "null", "Fill in the issue times."
        )
        batch.problems.add(check, batch.table, rows[unknown])
        needed[~is_used | unknown] = 0
        most = state[NEEDED_LAG][:, 0]
        most[segments.slots] = np.maximum(most[segments.slots], np.maximum.reduceat(needed, segments.starts))
        if self._plan.derives_lags:
            remedy = "Correct the issue times, or leave those rows out with --filter."
            headline = f"Column {spec.issued!r} asks for too large a lag"
            check = Check(DERIVED, headline, f"issued over {MOST_LAG:,} rounds ahead", remedy)
            batch.problems.add(check, batch.table, rows[needed > MOST_LAG], also={ISSUED: str(spec.issued)})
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
            batch.problems.add(check, batch.table, rows[early], also=also, largest=float(needed[early].max()))
