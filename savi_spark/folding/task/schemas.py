"""The tables that a fold gives are laid out here, under internal column names."""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa

from savi_spark.folding.columns import time_names
from savi_spark.folding.plan import LAG, Plan
from savi_spark.folding.questions.forecast_kinds import Diagram
from savi_spark.folding.rows import rounds
from savi_spark.folding.state.stored import state_schema
from savi_spark.stats._classical import ONE_LOOK
from savi_spark.stats._kernels import PATH_NUMBERS

PAIRS, MODELS, PATHS, STATE, REJECTED = "pairs", "models", "paths", "state", "rejected"
# Where lags follow from issue times, this table lists the groups that were folded at another lag.
WRONG_LAGS = "wrong_lags"
ALARMS, RIVALS = "alarms", "rivals"
FEATURES, RELIABILITY = "calibration_features", "reliability"
MARKED = {"first": rounds.FIRST, "last": rounds.LAST, "decided": rounds.FIRST_DECIDED}


class ClaimKind(NamedTuple):
    """Each side can make a claim of each kind, and each kind is corrected as a family of its own."""

    prefix: str

    def merit(self, side: str) -> str:
        """Name the column of the log e-value that counts across groups."""
        return f"{self.prefix}merit_{side}"

    def alone(self, side: str) -> str:
        """Name the column that says whether the claim stands when taken alone."""
        return f"{self.prefix}alone_{side}"

    @property
    def unguarded(self) -> ClaimKind:
        """Give the same claim as it would be without the guard, which tells what that has held back."""
        return ClaimKind(f"unguarded_{self.prefix}")


BETTER, NO_WORSE = ClaimKind(""), ClaimKind("margin_")


def claims_of(plan: Plan) -> list[ClaimKind]:
    return [BETTER, NO_WORSE] if plan.spec.margin else [BETTER]


def schemas(plan: Plan) -> dict[str, pa.Schema]:
    """Return the schema of each table that the plan gives. Column `pair` numbers the pairs, or the models."""
    keys, times, spec = list(plan.canonical.keys), plan.canonical.times, plan.spec

    def typed(kind: pa.DataType, *names: str) -> list[tuple[str, pa.DataType]]:
        return [(name, kind) for name in names]

    def timed(*stems: str) -> list[tuple[str, pa.DataType]]:
        return [own for stem in stems for own in zip(time_names(len(times), stem), times.types, strict=True)]

    counts = typed(pa.int64(), "pair", "rounds")
    numbers = typed(pa.float64(), "advantage", *PATH_NUMBERS)
    more = ("loss_a", "loss_b", "log_p_a", "log_p_b", *plan.question.kernel.kept)
    claims = claims_of(plan) + [claim.unguarded for claim in claims_of(plan) if plan.guard]
    tables = {
        PAIRS: [
            *keys,
            *counts,
            *typed(pa.large_string(), "model_a", "model_b"),
            *typed(pa.int64(), "rows", "skipped", "lag", "side"),
            *timed(*MARKED),
            *((claim.merit(side), pa.float64()) for claim in claims for side in "ab"),
            *((claim.alone(side), pa.bool_()) for claim in claims for side in "ab"),
            *numbers,
            *typed(pa.float64(), *more, *(ONE_LOOK if spec.classical else ())),
        ]
    }
    by_model = [*keys, ("pair", pa.int64()), ("model", pa.large_string())]
    if plan.is_calibration:
        tables[RELIABILITY] = [*by_model, ("bin", pa.int64()), *typed(pa.float64(), *Diagram._fields)]
    else:
        tables[MODELS] = [*by_model, ("in_set", pa.bool_())]
    if spec.tested_features:
        tables[FEATURES] = [
            *by_model,
            *typed(pa.large_string(), "feature", "direction"),
            *typed(pa.float64(), "log_e", "e"),
        ]
    if spec.paths:
        tables[PATHS] = [*keys, *counts, *times, *numbers]
    if spec.skips_bad_rows:
        tables[REJECTED] = [*keys, *times, *typed(pa.large_string(), "bad_column", "bad_value", "problem")]
    if plan.rivals:
        rival = ("rival", pa.large_string())
        tables[ALARMS] = [*keys, rival, *times, *timed("began")]
        tables[RIVALS] = [
            *keys,
            *counts,
            rival,
            *typed(pa.int64(), "lag", "rival_side"),
            *typed(pa.float64(), "saving", "mean_square", "mean_loss"),
            ("is_running", pa.bool_()),
            *timed("alarmed"),
        ]
    if plan.derives_lags:
        tables[WRONG_LAGS] = [*keys, (LAG, pa.int64())]
    if plan.settle is not None:
        tables[STATE] = list(state_schema(plan))
    return {name: pa.schema(columns) for name, columns in tables.items()}
