"""The model to use in each group is the one with the highest expected gain over the champion.

A group's own gain is shrunk towards that of its family, by as much as it is uncertain.
This is advice, and no test.
"""

from __future__ import annotations

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.findings.corrections import family_keys
from savi_spark.folding.columns import time_names
from savi_spark.folding.plan import Plan

# A group's own record counts from this many rounds on.
_LEAST_ROUNDS = 20


def _with_gains(engine: Engine, plan: Plan, rivals: Frame) -> Frame:
    """Add `gain` = mu + tau2 / (tau2 + v) (r - mu), from each group's gain r and its variance v."""
    rounds, loss = nw.col("rounds"), nw.col("mean_loss")
    own_loss = nw.when((rounds >= _LEAST_ROUNDS) & (loss > 0)).then(loss)
    rivals = rivals.with_columns(
        own_gain=nw.col("saving") / own_loss,
        noise=nw.col("lag").cast(nw.Float64) ** 0.5 * nw.col("mean_square") / own_loss / own_loss / rounds,
    )
    family = [*family_keys(plan), "pair"]
    shared = rivals.group_by(*family).agg(
        usual_gain=nw.col("own_gain").mean(),
        scatter=nw.col("own_gain").var(),
        usual_noise=nw.col("noise").mean(),
    )
    usual, spread = nw.col("usual_gain"), nw.col("scatter") - nw.col("usual_noise")
    trust = nw.when(spread > 0).then(spread) / (nw.when(spread > 0).then(spread) + nw.col("noise"))
    gain = usual + (trust * (nw.col("own_gain") - usual)).fill_null(0.0)
    return engine.join(rivals, shared, family, "left").with_columns(gain=gain)


def choices(engine: Engine, plan: Plan, rivals: Frame, verdicts: Frame) -> Frame:
    """Give a row for each group, from one for each group and rival, and from the corrected comparisons."""
    keys = plan.canonical.keys.names

    def in_group(aggregate: nw.Expr) -> nw.Expr:
        return aggregate.over(*keys) if keys else aggregate

    is_candidate = (nw.col("gain") > 0) & nw.col("is_running")
    rivals = _with_gains(engine, plan, rivals)
    rivals = rivals.with_columns(expected_gain=nw.when(is_candidate).then(nw.col("gain")).otherwise(0.0))
    best = rivals.filter(nw.col("expected_gain") == in_group(nw.col("expected_gain").max()))
    best = best.filter(nw.col("pair") == in_group(nw.col("pair").min()))
    best = engine.join(best, verdicts.select(*keys, "pair", "discovery"), [*keys, "pair"], "left")
    switches = nw.col("expected_gain") > 0
    return best.select(
        *keys,
        "expected_gain",
        *time_names(len(plan.spec.time), "alarmed"),
        model=nw.when(switches).then(nw.col("rival")).otherwise(nw.lit(plan.spec.champion)),
        proven=switches & (nw.col("discovery") == nw.col("rival_side")).fill_null(False),
    )
