"""Across groups: averaging, e-BH and e-Holm on tables of any size, written once for both engines.

Only the e-values that are large enough to be discoveries are ever ordered.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import nullable, numbers
from savi_spark.folding.plan import Plan
from savi_spark.stats._inference import infer
from savi_spark.stats._kernels import SUMS
from savi_spark.stats._merging import LOG_LARGEST_E, bh_threshold, capped_exp, holm_shortfall
from savi_spark.stats._peaks import Sums

SIGNS = {"a": 1, "b": -1}


def family_keys(plan: Plan) -> list[str]:
    return [f"k{plan.spec.by.index(name)}" for name in plan.spec.family]


def _e(log_e: nw.Expr) -> nw.Expr:
    return (
        nw.when(log_e >= LOG_LARGEST_E)
        .then(nw.lit(1e300))
        .otherwise(log_e.clip(upper_bound=LOG_LARGEST_E).exp())
    )


def _per_family(frame: Frame, family: list[str], *aggregates: nw.Expr) -> Frame:
    return frame.group_by(*family).agg(*aggregates) if family else frame.select(*aggregates)


def _cuts(engine: Engine, plan: Plan, pairs: Frame) -> Frame:
    """For each family: its count of hypotheses, the least merit of a discovery, and their count."""
    spec, family = plan.spec, family_keys(plan)
    shortfall = nw.sum_horizontal(
        holm_shortfall(_e(nw.col(f"merit_{side}")), spec.alpha) for side in plan.sides
    )
    sizes = _per_family(
        pairs.select(*family, shortfall=shortfall if spec.correction == "fwer" else nw.col("side") * 0.0),
        family,
        nw.len().alias("rows_in_family"),
        nw.col("shortfall").sum(),
    ).with_columns(hypotheses=nw.col("rows_in_family").cast(nw.Float64) * len(plan.sides))

    def candidates(side: str) -> Frame:
        merit = nw.col(f"merit_{side}")
        large = merit >= -math.log(spec.alpha) - 1e-9
        return pairs.filter(large if spec.lasting else large & (nw.col("side") == SIGNS[side])).select(
            *family, merit=merit
        )

    found = engine.join(nw.concat([candidates(side) for side in plan.sides]), sizes, family, "inner")
    if spec.correction == "fdr":
        rank = nw.col("merit").rank("max", descending=True)
        found = found.with_columns(rank=(rank.over(*family) if family else rank).cast(nw.Float64))
        passing, count = bh_threshold(nw.col("hypotheses"), nw.col("rank"), spec.alpha), nw.col("rank").max()
    else:
        passing, count = 1 / spec.alpha + nw.col("shortfall"), nw.len()
    found = found.filter(_e(nw.col("merit")) >= passing)
    cuts = _per_family(found, family, nw.col("merit").min().alias("cut"), count.alias("found"))
    return engine.join(sizes.select(*family, "hypotheses"), cuts, family, "left")


def _decide(plan: Plan, schema: pa.Schema, table: pa.Table) -> pa.Table:
    spec, rule = plan.spec, plan.interval_rule

    def column(name: str) -> NDArray[Any]:
        return numbers(table[name])

    found = dict.fromkeys("ab", np.zeros(len(table), dtype=np.bool_))
    for side in plan.sides:
        if spec.correction != "none":
            found[side] = column(f"merit_{side}") >= column("cut")
        elif spec.lasting:
            found[side] = column(f"log_p_{side}") <= math.log(plan.question.kernel.p_level())
        else:
            found[side] = np.ones(len(table), dtype=np.bool_)
        if not spec.lasting:
            found[side] = found[side] & (column("side") == SIGNS[side])
    # Under `lasting` both directions can have been shown, at different times. The one ahead now is named.
    discovery = np.where(
        found["a"] & found["b"], np.where(column("advantage") < 0, -1, 1), found["a"] * 1 - found["b"]
    )

    adjusted, rows = np.full((2, len(table)), np.nan), np.flatnonzero(discovery)
    if spec.correction == "none":
        adjusted[:, rows] = column("lower")[rows], column("upper")[rows]
    elif rule is not None and len(rows):
        levels = np.log(bh_threshold(column("hypotheses")[rows], column("found")[rows], spec.alpha))
        rounds = column("rounds")[rows]
        sums = Sums(rounds, rounds * column("advantage")[rows], *(column(name)[rows] for name in SUMS))
        wider = infer(rule, sums, column("lag")[rows], levels)
        adjusted[:, rows] = wider.lower, wider.upper
    new = {
        "discovery": discovery,
        "adjusted_lower": nullable(adjusted[0]),
        "adjusted_upper": nullable(adjusted[1]),
    }
    for side in "ab":
        new |= {
            f"e_{side}": capped_exp(column(f"log_e_{side}")),
            f"p_{side}": np.exp(column(f"log_p_{side}")),
        }
    return pa.table([new[name] if name in new else table[name] for name in schema.names], schema=schema)


def correct(engine: Engine, plan: Plan, pairs: Frame) -> Frame:
    """The pairs, with `discovery` (1 for a, -1 for b, else 0), adjusted intervals, and e- and p-values."""
    spent = ("sum_a", "sum_b", "rho", "log_p_a", "log_p_b")
    added = [
        (name, pa.float64()) for name in ("e_a", "e_b", "p_a", "p_b", "adjusted_lower", "adjusted_upper")
    ]
    kept = [field for field in engine.schema(pairs) if field.name not in spent]
    schema = pa.schema([*kept, *added, ("discovery", pa.int64())])
    if plan.spec.correction != "none":
        pairs = engine.join(pairs, _cuts(engine, plan, pairs), family_keys(plan), "left")
    return engine.keep(engine.map(pairs, partial(_decide, plan, schema), schema))


def average(engine: Engine, plan: Plan, verdicts: Frame) -> Frame:
    """A row for each family and pair: the mean e-value, by log-sum-exp, and the counts of discoveries."""
    keys = [*family_keys(plan), "pair", "model_a", "model_b"]
    verdicts = verdicts.select(*keys, "merit_a", "merit_b", "discovery")
    tops = verdicts.group_by(*keys).agg(nw.col(f"merit_{side}").max().alias(f"top_{side}") for side in "ab")
    terms = {f"e_{side}": (nw.col(f"merit_{side}") - nw.col(f"top_{side}")).exp() for side in "ab"}
    terms |= {
        f"discoveries_{side}": (nw.col("discovery") == sign).cast(nw.Int64) for side, sign in SIGNS.items()
    }
    sums = (
        engine.join(verdicts, tops, keys, "inner")
        .with_columns(**terms)
        .group_by(*keys)
        .agg(nw.len().alias("groups"), nw.col("top_a", "top_b").max(), nw.col(*terms).sum())
    )
    logs = {
        f"log_e_{side}": nw.col(f"top_{side}") + (nw.col(f"e_{side}") / nw.col("groups")).log()
        for side in "ab"
    }
    return sums.with_columns(nw.col("groups").cast(nw.Int64), **logs).with_columns(
        _e(nw.col(f"log_e_{side}")).alias(f"e_{side}") for side in "ab"
    )
