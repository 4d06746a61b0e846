"""Each group has one lag: a stated one, one from a key, or the least that its issue times allow.

A lag must be known before a group's first round is folded. One that follows from issue times is known only
after its last, so it is guessed. The fold lists the groups whose guess was wrong, and the caller folds again
with those in `Plan.found_lags`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import numbers
from savi_spark.folding.canonical import key_names
from savi_spark.folding.plan import LAG, Plan
from savi_spark.folding.problems import STRUCTURE, Check
from savi_spark.folding.rows.batch import Batch
from savi_spark.folding.rows.groups import Groups
from savi_spark.spec.fold_options import MOST_LAG
from savi_spark.support.arrays import Floats, Ints

# This is the lag of a group whose key is no lag.
_NO_LAG = 0


class Lags:
    """Indexing by the numbers of groups gives their lags."""

    def __init__(self, plan: Plan, groups: Groups) -> None:
        self._plan, self._groups = plan, groups
        self._lags = np.empty(0, dtype=np.int64)

    def __getitem__(self, groups: Ints) -> Ints:
        return self._lags[groups]

    def admit(self, stored_lag: int) -> Ints:
        """Give the new groups their lags, and return those. `stored_lag` is the guess, if one is needed."""
        new = np.arange(len(self._lags), self._groups.count)
        if len(new):
            self._lags = np.append(self._lags, self._of(new, stored_lag))
        return self._lags[new]

    @property
    def _key(self) -> str:
        by = self._plan.spec.by
        return key_names(len(by))[by.index(str(self._plan.spec.lag))]

    def leads_of(self, groups: Ints) -> Floats:
        """Give the groups' values of the column that `lag` names."""
        return np.asarray(numbers(self._groups.keys(groups)[self._key]), dtype=np.float64)

    def _of(self, groups: Ints, stored_lag: int) -> Ints:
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
        return np.where(is_bad, _NO_LAG, np.maximum(lags, 1)).astype(np.int64)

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

    def check(self, batch: Batch, groups: Ints) -> None:
        """Refuse the rows of groups that have no lag. `groups` has each row's group."""
        if not (self._lags == _NO_LAG).any():
            return
        rows = np.flatnonzero(self._lags[groups] == _NO_LAG)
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
