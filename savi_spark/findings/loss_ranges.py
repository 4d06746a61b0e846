"""A ready-made loss whose mean is impossible for the score that it is named after gets a warning."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Iterator

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.sources.column_names import LossRange, range_of_loss
from savi_spark.sources.formats.sql_names import sql_name
from savi_spark.spec.options import Spec
from savi_spark.support.errors import WARNING, listed

# A mean may leave its range by this much through rounding alone.
_ROUNDING = 1e-9


def _loss_columns(spec: Spec) -> dict[str, str]:
    """Give the column that holds each model's losses. One that the user has derived is taken as meant."""
    derived = {own.name for own in spec.derive}
    columns = {own.name: spec.value or own.columns[0] for own in spec.inputs}
    return {model: column for model, column in columns.items() if column not in derived}


def _mean_losses(engine: Engine, pairs: Frame) -> dict[str, float]:
    """Give each model's mean loss over all the rounds of its comparisons."""
    totals = {f"total_{side}": nw.col(f"loss_{side}") * nw.col("rounds") for side in "ab"}
    used = pairs.filter(nw.col("rounds") > 0).with_columns(**totals)
    summed = used.group_by("model_a", "model_b").agg(nw.col("rounds", *totals).sum())
    losses: dict[str, float] = defaultdict(float)
    rounds: dict[str, int] = defaultdict(int)
    for row in engine.collect(summed).to_pylist():
        for side in "ab":
            losses[row[f"model_{side}"]] += row[f"total_{side}"]
            rounds[row[f"model_{side}"]] += row["rounds"]
    return {model: losses[model] / rounds[model] for model in losses}


def _fault(mean: float, limits: LossRange) -> str | None:
    if mean < -_ROUNDING:
        return f"{mean:.3g}, and {limits.score} is never below 0"
    if mean > limits.most + _ROUNDING:
        return f"{mean:.3g}, and {limits.score} is never above {limits.most:g}"
    return None


def loss_range_warnings(engine: Engine, spec: Spec, pairs: Frame) -> Iterator[str]:
    """Warn of impossible mean losses. The table of `pairs` is read only if some name sets a range."""
    if spec.score_name != "loss":
        return
    columns = _loss_columns(spec)
    ranges = {model: limits for model, column in columns.items() if (limits := range_of_loss(column))}
    if not ranges:
        return
    means = _mean_losses(engine, pairs)
    faults = {model: _fault(means[model], limits) for model, limits in ranges.items() if model in means}
    found = [(model, fault) for model, fault in faults.items() if fault]
    if not found:
        return
    model, fault = found[0]
    subject = f"{columns[model]!r} for {model}" if spec.value else repr(columns[model])
    others = f" The same goes for {listed(name for name, _ in found[1:])}." if found[1:] else ""
    # All the columns of that score are turned, since a good model's points may happen to lie in the range.
    alike = dict.fromkeys(columns[name] for name in ranges if ranges[name] == ranges[model])
    flags = " ".join(f"--derive {shlex.quote(f'{name}=-{sql_name(name)}')}" for name in alike)
    yield (
        f"{WARNING} --score loss takes lower as better, but the mean of {subject} is {fault}.{others} If "
        f"these are points, or a negated score, higher is better and the worse model wins. Turn them round "
        f"with {flags}. If lower really is better, derive them without the minus."
    )
