"""What "undecided" comes to: a record too short for any result, or an estimate of the rounds still needed."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.findings.corrections import discoveries, kernel_numbers
from savi_spark.findings.short_records import LEAST_ROUNDS, SHORT_RECORD, short_record_settings
from savi_spark.folding.columns import numbers
from savi_spark.folding.plan import Plan
from savi_spark.folding.task.counts import Counts
from savi_spark.folding.task.schemas import BETTER
from savi_spark.stats._average_kernels import AverageKernel
from savi_spark.stats._kernels import Numbers
from savi_spark.stats._merging import bh_threshold
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import counted, flag

# Records are continued to at most this many times their length, and the factor is found to within 3%.
_LONGEST, _HALVINGS = 1000, 8
_TOO_SHORT = "too short"


def _level_to_reach(plan: Plan, kernel: AverageKernel, table: pa.Table, lags: Ints) -> Floats:
    """The log e of a discovery, at the time when half of the undecided comparisons have become one."""
    spec, alone = plan.spec, kernel.levels(lags)
    if spec.correction == "none":
        return alone
    hypotheses, found = numbers(table["hypotheses"]), np.nan_to_num(numbers(table["found"]))
    rank = np.ceil((hypotheses / 2 + found) / 2) if spec.correction == "fdr" else 1
    level = np.log(bh_threshold(hypotheses, rank, spec.alpha))
    if spec.lasting:  # f(p) is close to 1 / (p log^2 p).
        level = level + 2 * np.log(level + 2 * np.log1p(level)) + kernel.log_k(lags)
    return np.asarray(np.maximum(alone, level))


def _factor_needed(kernel: AverageKernel, now: Numbers, lags: Ints, level: Floats) -> Floats:
    """How many times as long each record must be, at its present rate; infinite if beyond _LONGEST."""

    def reaches(log_factor: Floats) -> Bools:
        log_e = kernel.log_e(kernel.continued(now, lags, np.exp(log_factor)), lags)
        return np.asarray(log_e.max(axis=0) >= level)

    low, high = np.zeros(len(lags)), np.full(len(lags), math.log(_LONGEST))
    ever = reaches(high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_enough = reaches(middle)
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.where(ever, np.exp(high), np.inf)


def _is_weakened(plan: Plan, table: pa.Table) -> Bools:
    """Tell where the guard has lowered the evidence, so that its present rate says nothing."""
    if plan.guard is None:
        return np.zeros(len(table), dtype=np.bool_)
    merits = [[numbers(table[own.merit(side)]) for side in "ab"] for own in (BETTER, BETTER.unguarded)]
    return np.asarray(np.less(merits[0], np.subtract(merits[1], 1e-9)).any(axis=0))


def _tally(plan: Plan, kernel: AverageKernel, tables: Iterator[pa.Table]) -> str:
    """How many undecided comparisons need each number of rounds more, to two digits."""
    tally, score = Counter[str](), plan.canonical.score
    best_share = score._best_share if kernel.rule.has_range else 0.5
    for table in tables:
        if not len(table := table.filter((discoveries(plan, table) == 0) & ~_is_weakened(plan, table))):
            continue
        now, lags = kernel_numbers(kernel, table)
        # Models that have never differed are undecided for that reason, however long the record.
        never_differed = (now["variance"] == 0) & (now["advantage"] == 0)
        most = np.maximum(kernel.most_log_e(now, lags, best_share), kernel.log_e(now, lags).max(axis=0))
        is_short = (most <= kernel.levels(lags)) & ~never_differed
        more = now["rounds"] * (
            _factor_needed(kernel, now, lags, _level_to_reach(plan, kernel, table, lags)) - 1
        )
        tally[_TOO_SHORT] += int(is_short.sum())
        for rounds, count in zip(*np.unique(np.ceil(more[~is_short]), return_counts=True), strict=True):
            tally[f"{rounds:.2g}"] += int(count)
    return json.dumps(tally)


def _median(tally: Mapping[str, int]) -> float:
    values = sorted(tally, key=float)
    reached = np.cumsum([tally[value] for value in values])
    return float(values[np.searchsorted(reached, reached[-1] / 2)])


def _short_record_note(plan: Plan, counts: Counts) -> Iterator[str]:
    """The advice follows from the record's length alone."""
    spec, rounds = plan.spec, counts.rounds / counts.groups
    is_taken = plan.question.method == "long_run" and spec.min_rounds <= rounds
    if plan.canonical.score.has_range and LEAST_ROUNDS <= rounds < SHORT_RECORD and not is_taken:
        flags = " ".join(
            f"{flag(key)} {value}" for key, value in short_record_settings(rounds)._asdict().items()
        )
        yield (
            f"On a record of about {rounds:.0f} rounds, {flags} decides most, with an approximate guarantee "
            "that can fail on rare events that last. Choose by the length, once, and not by the result."
        )


def outlook(engine: Engine, plan: Plan, counts: Counts, pairs: Frame) -> Iterator[str]:
    """Notes, from the pairs of `with_cuts`."""
    if (kernel := plan.interval_kernel) is None:
        return
    tally = Counter[str]()
    for part in engine.digest(pairs, partial(_tally, plan, kernel)):
        tally.update(json.loads(part))
    undecided, too_short = tally.total(), tally.pop(_TOO_SHORT, 0)
    if undecided:
        yield from _short_record_note(plan, counts)
    if too_short:
        which = (
            ""
            if too_short == undecided == 1
            else f" in {too_short:,} of the {undecided:,} undecided comparisons"
        )
        yield (
            f"The record is too short for any result{which}: at this lag, the method {plan.question.method} "
            "could not have named a winner yet, whatever the outcomes. That says nothing about the models."
        )
    if tally:
        typical = "the undecided comparison" if undecided == 1 else "a typical undecided comparison"
        typical = "a typical one of the others" if too_short else typical
        if (more := _median(tally)) == math.inf:
            yield (
                f"Estimate: at its present rate, {typical} would need a record over {_LONGEST:,} times as "
                "long. To show that two models are about equal, pass --margin."
            )
        else:
            yield (
                f"Estimate: at its present rate, {typical} needs about {counted(int(more), 'more round')}. "
                "The rate is itself uncertain, and between equally good models no record is enough."
            )
