"""The tables that a fold gives are laid out here, under internal column names.

Every fold gives `pairs`, with a row for each group and pair. The other tables come with the options that ask
for them. The findings correct these tables across groups, and give them their public names.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import from_ticks, nullable
from savi_spark.folding.canonical import time_names
from savi_spark.folding.plan import LAG, Plan
from savi_spark.folding.questions.calibration import Diagram
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.groups import Groups
from savi_spark.stats._classical import ONE_LOOK
from savi_spark.stats._kernels import PATH_NUMBERS
from savi_spark.support.arrays import Bools, Ints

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


def state_schema(plan: Plan) -> pa.Schema:
    """Return the schema of the `state` table.

    `settled` is the checkpoint's last period, and `latest` is the head's. A replay starts at `resume`.
    """
    time = plan.canonical.times[0].type
    fields = [
        ("settled", time),
        ("resume", time),
        ("latest", time),
        ("room", pa.int64()),
        ("checksum", pa.int64()),
    ]
    return pa.schema(
        [*plan.canonical.keys, *fields, ("checkpoint", pa.large_binary()), ("head", pa.large_binary())]
    )


def schemas(plan: Plan) -> dict[str, pa.Schema]:
    """Return the schema of each table that the plan gives. Column `pair` numbers the pairs, or the models."""
    keys, times, spec = list(plan.canonical.keys), plan.canonical.times, plan.spec

    def typed(kind: pa.DataType, *names: str) -> list[tuple[str, pa.DataType]]:
        return [(name, kind) for name in names]

    def timed(*stems: str) -> list[tuple[str, pa.DataType]]:
        return [
            column for stem in stems for column in zip(time_names(len(times), stem), times.types, strict=True)
        ]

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


class NamedTable(NamedTuple):
    """Some rows of the table that has this name."""

    name: str
    rows: pa.Table


class TableMaker:
    """A maker turns numpy columns into rows of a plan's tables, with their keys and their models' names."""

    def __init__(self, plan: Plan, groups: Groups) -> None:
        self._plan, self._groups, self.schemas = plan, groups, schemas(plan)

    def table(self, name: str, groups: Ints, columns: dict[str, Any]) -> NamedTable:
        """Make a row for each of the `groups`. NaN becomes null, and spare columns are left out."""
        schema = self.schemas[name]
        columns = columns | self._groups.keys(groups)
        models = pa.array(self._plan.spec.models, pa.large_string())
        if "model" in schema.names:
            columns["model"] = models.take(columns["pair"])
        elif "model_a" in schema.names:
            columns["model_a"], columns["model_b"] = (
                models.take(side[columns["pair"]]) for side in self._plan.question.pairs.T
            )
        for column in schema:
            if isinstance(values := columns[column.name], np.ndarray):
                if column.type == pa.float64():
                    columns[column.name] = nullable(values)
                else:
                    kind = bool if column.type == pa.bool_() else int
                    columns[column.name] = values.astype(kind, copy=False)
        return NamedTable(name, pa.table([columns[column] for column in schema.names], schema=schema))

    def times(self, ticks: Ints, stem: str, absent: Bools | None = None) -> dict[str, pa.Array]:
        """Turn ticks, with a row for each time column, into columns that are named after a stem."""
        kinds = self._plan.canonical.times.types
        named = zip(time_names(len(kinds), stem), ticks, kinds, strict=True)
        return {name: from_ticks(np.ascontiguousarray(line), kind, absent) for name, line, kind in named}
