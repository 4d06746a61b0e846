"""A task's counts are read off its groups' states, once every round is closed."""

from __future__ import annotations

import numpy as np

from savi_spark.folding.checks.fit import fit_sums
from savi_spark.folding.checks.overlap import Overlaps, correlations, shows_overlap
from savi_spark.folding.columns import cells, key_name, spelled
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.outcome_changes import OutcomeChanges
from savi_spark.folding.state.arrays import LARGEST, OUTCOME_CHANGES, SUCCESSIONS
from savi_spark.folding.task.accumulator import Accumulator
from savi_spark.folding.task.claims import Claims
from savi_spark.folding.task.counts import Counts
from savi_spark.stats._kernels import Numbers
from savi_spark.support.arrays import Bools, Ints

# Groups with different values of a key of this name have different units, so their fit is judged apart.
_VARIABLE = "variable"
# The log score clips its probabilities, so even a perfect model has about a tenth of this loss.
_NO_UNITLESS_LOSS = 1e-7


class Counter:
    def __init__(self, accumulator: Accumulator) -> None:
        self._accumulator, self._plan = accumulator, accumulator.plan
        spec = self._plan.spec
        self.counts = Counts(used=[0] * len(self._plan.question.pairs), absent=[0] * len(spec.inputs))
        self.counts.judged, self.counts.imperfect = [0] * len(spec.models), [0] * len(spec.models)
        if spec.percent:
            self.counts.above_zero, self.counts.above_one = [0] * len(spec.inputs), [0] * len(spec.inputs)

    def count_groups(self, groups: Ints, present: Bools) -> None:
        """Count some groups. `present` says which of their pairs have a result."""
        state, counts = self._accumulator.state, self.counts
        counts.rows += int(state["clock"][groups, rounds.ROWS].sum())
        counts.rounds += int(state["clock"][groups, rounds.BEGUN].sum())
        counts.groups += len(groups)
        counts.empty += int((~present).sum())
        counts.used = (counts.used + state["tally"][groups, :, rounds.USED].sum(axis=0).astype(int)).tolist()
        counts.absent = (counts.absent + state["absent"][groups].sum(axis=0)).tolist()
        counts.above_zero = (counts.above_zero + (state[LARGEST][groups] > 0).sum(axis=0)).tolist()
        counts.above_one = (counts.above_one + (state[LARGEST][groups] > 0.01).sum(axis=0)).tolist()
        counts.periods += int(state["clock"][groups, rounds.PERIODS].sum())
        lags = self._accumulator.lags[groups]
        outcomes = OutcomeChanges.of(state[OUTCOME_CHANGES])[groups]
        counts.lags = np.union1d(counts.lags, lags).astype(int).tolist()
        counts.outcomes += int(outcomes["rounds"].sum())
        counts.outcome_zeros += int(outcomes["zeros"].sum())
        counts.outcome_ones += int(outcomes["ones"].sum())
        counts.outcome_changes += int(outcomes["changes"].sum())
        counts.outcome_steps += int((np.maximum(outcomes["rounds"] - 1, 0) // lags).sum())
        if isinstance(self._plan.spec.lag, str):
            leads = self._accumulator.lag_rule.leads_of(groups) / (self._plan.spec.lag_step or 1)
            counts.leads_of_zero += int((leads == 0).sum())
            counts.leads_within_a_round += int(((leads > 0) & (leads < 1 - 1e-9)).sum())

    def count_comparisons(self, groups: Ints, pairs: Ints, numbers: Numbers, claims: Claims) -> None:
        """Count some comparisons, each given by its group, its pair and its `numbers`."""
        plan, counts = self._plan, self.counts
        counts.weakened += int(claims.are_weakened.sum())
        counts.partly_guarded += int(claims.lack_guarded_rounds.sum())
        no_loss = _NO_UNITLESS_LOSS if plan.canonical.score.unitless else 0
        for side, models in zip("ab", plan.question.pairs[pairs].T, strict=True):
            judged = np.bincount(models, numbers["rounds"], len(counts.judged))
            imperfect = np.bincount(models, abs(numbers[f"loss_{side}"]) > no_loss, len(counts.judged))
            counts.judged = (counts.judged + judged.astype(int)).tolist()
            counts.imperfect = (counts.imperfect + imperfect.astype(int)).tolist()
        if plan.watches_overlap:
            has_winner = (numbers["side"] != 0) | claims.stand_alone
            found = self._overlaps(groups[has_winner], pairs[has_winner])
            counts.overlaps = Overlaps.merged([counts.overlaps, found])

    def _overlaps(self, groups: Ints, pairs: Ints) -> Overlaps:
        states = self._accumulator.state[SUCCESSIONS][groups, pairs]
        flagged = np.flatnonzero(shows_overlap(states))
        if not len(flagged):
            return Overlaps(winners=len(groups))
        found = correlations(states[flagged]).round(9)
        strongest, spec = flagged[found.argmax()], self._plan.spec
        place = self._accumulator.groups.place(groups[strongest], spec.by)
        a, b = (spelled(spec.models[model]) for model in self._plan.question.pairs[pairs[strongest]])
        example = f"{a} vs {b} at {place}" if place else f"{a} vs {b}"
        return Overlaps(len(groups), len(flagged), float(found.max()), example)

    def sum_up_fit(self) -> None:
        accumulator, spec = self._accumulator, self._plan.spec
        if (sample := accumulator.sample) is None:
            return
        groups = sample.groups[sample.groups < accumulator.groups.count]
        parts = [""] * len(groups)
        for index, name in enumerate(spec.by):
            if name.lower() == _VARIABLE:
                parts = list(map(spelled, cells(accumulator.groups.keys(groups)[key_name(index)])))
        models = [own.name for own in spec.inputs]
        self.counts.fit = fit_sums(sample, accumulator.lags[groups], parts, models) if len(groups) else {}
