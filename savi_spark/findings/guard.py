"""These notes say what the guard on approximate discoveries has held back."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.findings.corrections import confirmed, with_cuts_of
from savi_spark.folding.plan import Plan
from savi_spark.folding.task.counts import Counts
from savi_spark.folding.task.schemas import claims_of
from savi_spark.scores import Squared
from savi_spark.stats._guard import LEAST_CHANGES
from savi_spark.support.errors import counted


def exact_alternative(plan: Plan) -> str:
    """Name the options that give the same question an exact guarantee."""
    score = plan.canonical.score
    method = "adaptive" if plan.interval_kernel else "auto"
    if score.has_range or plan.spec.bound:
        return f"--method {method}"
    if isinstance(score, Squared):
        return f"--method {method} with --score squared:LOW,HIGH, which states the outcome's limits,"
    return f"--method {method} with a --bound on the difference of losses"


def _count_held_back(plan: Plan, tables: Iterator[pa.Table]) -> str:
    count = 0
    for table in tables:
        is_held = [
            confirmed(plan, table, claim.unguarded, side) & ~confirmed(plan, table, claim, side)
            for claim in claims_of(plan)
            for side in plan.sides
        ]
        count += int(np.any(is_held, axis=0).sum())
    return str(count)


def guard_notes(engine: Engine, plan: Plan, counts: Counts, pairs: Frame) -> Iterator[str]:
    """Give the notes, from the pairs of `with_cuts`. The count takes a second, unguarded correction."""
    if counts.weakened:
        pairs = with_cuts_of(engine, plan, pairs, [claim.unguarded for claim in claims_of(plan)])
        if held := sum(map(int, engine.digest(pairs, partial(_count_held_back, plan)))):
            sparse = f"the outcome has changed fewer than {LEAST_CHANGES} times, or " * bool(
                plan.spec.outcome
            )
            yield (
                f"The guard held back the finding of {counted(held, 'comparison')}. An approximate result "
                f"cannot be trusted where {sparse}rare large differences go against it. "
                f"{exact_alternative(plan)} is exact, and needs no guard."
            )
    if counts.partly_guarded:
        yield (
            f"In {counted(counts.partly_guarded, 'comparison')} the guard on approximate discoveries rests "
            "on fewer rounds than the result, since the stored state had none. --rebuild gives it all."
        )
