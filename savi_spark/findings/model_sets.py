"""A group's model set can be empty, and must then not be read as an answer."""

from __future__ import annotations

from collections.abc import Iterator

import narwhals as nw

from savi_spark.engines.computing import Engine, Folded
from savi_spark.folding.columns import cells, spelled
from savi_spark.folding.plan import Plan
from savi_spark.folding.task.schemas import MODELS
from savi_spark.scores import Winkler
from savi_spark.support.errors import WARNING, counted


def _can_be_empty(plan: Plan, folded: Folded) -> bool:
    """On average, models can beat each other in a circle only if their advantages do not add up."""
    if plan.is_calibration:
        return False
    if plan.spec.hypothesis != "average":
        return True
    has_circle = len(plan.question.pairs) >= len(plan.spec.models)
    share_rows = min(folded.counts.used) == folded.counts.rows
    return has_circle and (not share_rows or isinstance(plan.canonical.score, Winkler))


def empty_set_notes(engine: Engine, plan: Plan, folded: Folded) -> Iterator[str]:
    """Warn of the groups in which every model has been beaten.

    Under the other hypotheses that is a sound finding, since each model can have been better at some time.
    """
    if not _can_be_empty(plan, folded):
        return
    keys = plan.canonical.keys.names
    members = folded.tables[MODELS].with_columns(nw.col("in_set").cast(nw.Int64), whole=nw.lit(0))
    empty = members.group_by("whole", *keys).agg(nw.col("in_set").sum()).filter(nw.col("in_set") == 0)
    count = engine.count(empty)
    if not count:
        return
    where = ""
    if keys:
        first = engine.collect(engine.in_order(empty, keys).head(1))
        values = (spelled(cells(first[key])[0]) for key in keys)
        place = ", ".join(f"{name}={value}" for name, value in zip(plan.spec.by, values, strict=True))
        where = f" in {counted(count, 'group')}, the first at {place}"
    if plan.spec.hypothesis != "average":
        yield f"The model set is empty{where}: no model has been the best throughout."
        return
    cause = "The pairs are judged on different rows, so choose a time when all the models were running"
    if isinstance(plan.canonical.score, Winkler):
        cause = "Winkler skills need not put the models in one order, so choose --score log"
    yield (
        f"{WARNING} the model set is empty{where}: every model is beaten by another, so none can be called "
        f"the best. {cause}, or compare each with one --baseline."
    )
