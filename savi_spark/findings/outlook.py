"""What "undecided" comes to: a record too short for any result, or an estimate of the rounds still needed.

A record is too short if no outcomes at all could have given a winner by now. Each other undecided comparison
is continued at its present advantage and variance, and bisection finds the length at which its evidence would
make a discovery. The engine only tallies those lengths, and the note gives their median. The settings that
decide most on a short record are here too, since `savi init` writes what the note suggests.
"""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.findings.corrections import discoveries, kernel_numbers
from savi_spark.folding.arrow_values import numbers
from savi_spark.folding.counts import Counts
from savi_spark.folding.plan import Plan
from savi_spark.folding.tables import BETTER
from savi_spark.stats._average_kernels import AverageKernel
from savi_spark.stats._kernels import Numbers
from savi_spark.stats._merging import bh_threshold
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import counted, flag
from savi_spark.support.notices import Notice, note

SHORT_RECORD_SETTINGS = note(
    "short_record",
    "The record is short, and other settings decide more on a record of its length.",
    "Pass the `--method`, `--min-rounds` and `--tuned-for` that the note gives, if an approximate guarantee "
    "will do. Choose them once, and not by the result.",
)
RECORD_TOO_SHORT = note(
    "record_too_short",
    "Some comparisons have so few rounds that no outcomes could have given a winner yet.",
    "Wait for more rounds, or compare on a longer archive.",
)
ROUNDS_NEEDED = note(
    "rounds_needed",
    "This estimates how much longer the record of a typical undecided comparison must be.",
    "To show that two models are about equal, pass `--margin`.",
)

# A record is short if it has fewer rounds than this.
SHORT_RECORD = 100
LEAST_ROUNDS = 20
# Records are continued to at most this many times their length, and the factor is found to within 3%.
_LONGEST, _HALVINGS = 1000, 8
_TOO_SHORT = "too short"


class ShortRecordSettings(NamedTuple):
    """The fields are named as the options are."""

    method: str
    min_rounds: int
    tuned_for: int


def short_record_settings(rounds: float) -> ShortRecordSettings:
    """Give the settings that decide most on a short record whose score has a range, by its length alone."""
    return ShortRecordSettings("long_run", LEAST_ROUNDS, max(10 * round(rounds / 10), LEAST_ROUNDS))


def _level_to_reach(plan: Plan, kernel: AverageKernel, table: pa.Table, lags: Ints) -> Floats:
    """Give the log e that a discovery will need, once half of the undecided comparisons have become one."""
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
    """Find how many times as long each record must be, at its present rate. Beyond _LONGEST it is inf."""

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
    merits = [[numbers(table[claim.merit(side)]) for side in "ab"] for claim in (BETTER, BETTER.unguarded)]
    return np.asarray(np.less(merits[0], np.subtract(merits[1], 1e-9)).any(axis=0))


def _tally(plan: Plan, kernel: AverageKernel, tables: Iterator[pa.Table]) -> str:
    """Count the undecided comparisons by the rounds that they still need, to two digits, as JSON."""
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


def _short_record_note(plan: Plan, counts: Counts) -> Iterator[Notice]:
    """Suggest the settings for a short record, unless they are in use already."""
    spec, rounds = plan.spec, counts.rounds / counts.groups
    is_taken = plan.question.method == "long_run" and spec.min_rounds <= rounds
    if plan.canonical.score.has_range and LEAST_ROUNDS <= rounds < SHORT_RECORD and not is_taken:
        flags = " ".join(
            f"{flag(key)} {value}" for key, value in short_record_settings(rounds)._asdict().items()
        )
        yield SHORT_RECORD_SETTINGS(
            f"On a record of about {rounds:.0f} rounds, {flags} decides most, with an approximate guarantee "
            "that can fail on rare events that last. Choose by the length, once, and not by the result."
        )


def outlook(engine: Engine, plan: Plan, counts: Counts, pairs: Frame) -> Iterator[Notice]:
    """Give the notes on the undecided comparisons, from the pairs of `with_cuts_of`."""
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
        yield RECORD_TOO_SHORT(
            f"The record is too short for any result{which}: at this lag, the method {plan.question.method} "
            "could not have named a winner yet, whatever the outcomes. That says nothing about the models."
        )
    if tally:
        typical = "the undecided comparison" if undecided == 1 else "a typical undecided comparison"
        typical = "a typical one of the others" if too_short else typical
        if (more := _median(tally)) == math.inf:
            yield ROUNDS_NEEDED(
                f"Estimate: at its present rate, {typical} would need a record over {_LONGEST:,} times as "
                "long. To show that two models are about equal, pass --margin."
            )
        else:
            yield ROUNDS_NEEDED(
                f"Estimate: at its present rate, {typical} needs about {counted(int(more), 'more round')}. "
                "The rate is itself uncertain, and between equally good models no record is enough."
            )
