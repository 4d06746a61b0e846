"""Corrections for making many comparisons at once: e-BH, e-Holm, and the mean of e-values.

Each side of each pair in each group is a hypothesis, and its `merit` is the log of the e-value that the
correction judges. e-BH (for "fdr") and e-Holm (for "fwer") both come down to one `cut` for each family: the
least merit of a discovery. So `with_cuts_of` finds the cuts by a query that is the same on both engines, and
`correct` then decides each row by itself. Only e-values that are large enough to be discoveries are ever
ordered, so the table may be of any size.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import nullable, numbers
from savi_spark.folding.plan import Plan
from savi_spark.folding.tables import BETTER, NO_WORSE, PAIRS, ClaimKind, schemas
from savi_spark.stats._average_kernels import AverageKernel
from savi_spark.stats._kernels import Numbers
from savi_spark.stats._merging import LOG_LARGEST_E, bh_threshold, capped_exp, holm_shortfall
from savi_spark.support.arrays import Bools, Floats, Ints

SIGNS = {"a": 1, "b": -1}


def family_keys(plan: Plan) -> list[str]:
    return [f"k{plan.spec.by.index(name)}" for name in plan.spec.family]


def _e(log_e: nw.Expr) -> nw.Expr:
    """Give the e-value, capped so that it stays finite."""
    return (
        nw.when(log_e >= LOG_LARGEST_E)
        .then(nw.lit(1e300))
        .otherwise(log_e.clip(upper_bound=LOG_LARGEST_E).exp())
    )


def _per_family(frame: Frame, family: list[str], *aggregates: nw.Expr) -> Frame:
    return frame.group_by(*family).agg(*aggregates) if family else frame.select(*aggregates)


def _cuts(engine: Engine, plan: Plan, pairs: Frame, claim: ClaimKind) -> Frame:
    """Find each family's number of `hypotheses`, its `cut`, and how many discoveries are `found`."""
    spec, family = plan.spec, family_keys(plan)
    shortfall = nw.sum_horizontal(
        holm_shortfall(_e(nw.col(claim.merit(side))), spec.alpha) for side in plan.sides
    )
    sizes = _per_family(
        pairs.select(*family, shortfall=shortfall if spec.correction == "fwer" else nw.col("side") * 0.0),
        family,
        nw.len().alias("rows_in_family"),
        nw.col("shortfall").sum(),
    ).with_columns(hypotheses=nw.col("rows_in_family").cast(nw.Float64) * len(plan.sides))

    def candidates(side: str) -> Frame:
        merit = nw.col(claim.merit(side))
        is_large = merit >= -math.log(spec.alpha) - 1e-9
        return pairs.filter(is_large & nw.col(claim.alone(side))).select(*family, merit=merit)

    found = engine.join(nw.concat([candidates(side) for side in plan.sides]), sizes, family, "inner")
    if spec.correction == "fdr":
        rank = nw.col("merit").rank("max", descending=True)
        found = found.with_columns(rank=(rank.over(*family) if family else rank).cast(nw.Float64))
        passing, count = bh_threshold(nw.col("hypotheses"), nw.col("rank"), spec.alpha), nw.col("rank").max()
    else:
        passing, count = 1 / spec.alpha + nw.col("shortfall"), nw.len()
    found = found.filter(_e(nw.col("merit")) >= passing)
    cuts = _per_family(found, family, nw.col("merit").min().alias("cut"), count.alias("found"))
    cuts = engine.join(sizes.select(*family, "hypotheses"), cuts, family, "left")
    return cuts.rename({name: claim.prefix + name for name in ("hypotheses", "cut", "found")})


def with_cuts_of(engine: Engine, plan: Plan, pairs: Frame, claims: Iterable[ClaimKind]) -> Frame:
    """Add to the pairs what `confirmed` needs to know of their families, for some kinds of claim."""
    joined = pairs
    for claim in claims if plan.spec.correction != "none" else ():
        joined = engine.join(
            joined, engine.keep(_cuts(engine, plan, pairs, claim)), family_keys(plan), "left"
        )
    return joined


def confirmed(plan: Plan, table: pa.Table, claim: ClaimKind, side: str) -> Bools:
    """Tell for each row whether a side's claim stands after correction."""
    stands = np.asarray(table[claim.alone(side)]) & (side in plan.sides)
    if plan.spec.correction != "none":
        stands &= numbers(table[claim.merit(side)]) >= numbers(table[claim.prefix + "cut"])
    return np.asarray(stands)


def discoveries(plan: Plan, table: pa.Table) -> Ints:
    """Give each row's discovery as a sign: 1 for a, -1 for b, and 0 for none."""
    for_a, for_b = (confirmed(plan, table, BETTER, side) for side in "ab")
    # Under `lasting` both directions can have been shown, at different times. The one ahead now is named.
    ahead = np.where(numbers(table["advantage"]) < 0, -1, 1)
    return np.where(for_a & for_b, ahead, for_a * 1 - for_b)


def kernel_numbers(kernel: AverageKernel, table: pa.Table) -> tuple[Numbers, Ints]:
    """Take from the pairs what a kernel needs to find intervals and e-values again, and the lags."""
    names = ("rounds", "advantage", "variance", *kernel.kept)
    return {name: numbers(table[name]).astype(np.float64) for name in names}, numbers(table["lag"])


def _adjusted_intervals(plan: Plan, found: pa.Table) -> Floats:
    """e-BY: for R discoveries among K hypotheses, the interval at a threshold of at least K / (alpha R)."""
    if plan.spec.correction == "none" or plan.interval_kernel is None:
        return np.stack([numbers(found["lower"]), numbers(found["upper"])])
    thresholds = bh_threshold(numbers(found["hypotheses"]), numbers(found["found"]), plan.spec.alpha)
    return plan.interval_kernel.intervals(*kernel_numbers(plan.interval_kernel, found), np.log(thresholds))


def _decide(plan: Plan, schema: pa.Schema, table: pa.Table) -> pa.Table:
    discovery = discoveries(plan, table)
    adjusted = np.full((2, len(table)), np.nan)
    if discovery.any():
        adjusted[:, discovery != 0] = _adjusted_intervals(plan, table.filter(discovery != 0))
    lower, upper = map(nullable, adjusted)
    new = {"discovery": discovery, "adjusted_lower": lower, "adjusted_upper": upper}
    for side in "ab":
        new[f"e_{side}"] = capped_exp(numbers(table[f"log_e_{side}"]))
        new[f"p_{side}"] = np.exp(numbers(table[f"log_p_{side}"]))
        if plan.spec.margin:
            new[f"no_worse_{side}"] = confirmed(plan, table, NO_WORSE, side)
    return pa.table([new[name] if name in new else table[name] for name in schema.names], schema=schema)


def correct(engine: Engine, plan: Plan, pairs: Frame) -> Frame:
    """Add `discovery`, adjusted intervals, and e- and p-values to the pairs that `with_cuts_of` gave."""
    spent = (*plan.question.kernel.kept, "log_p_a", "log_p_b")
    fields = [field for field in schemas(plan)[PAIRS] if field.name not in spent]
    floats = ("e_a", "e_b", "p_a", "p_b", "adjusted_lower", "adjusted_upper")
    fields += [*((name, pa.float64()) for name in floats), ("discovery", pa.int64())]
    if plan.spec.margin:
        fields += [(f"no_worse_{side}", pa.bool_()) for side in "ab"]
    schema = pa.schema(fields)
    return engine.keep(engine.map(pairs, partial(_decide, plan, schema), schema))


def average(engine: Engine, plan: Plan, verdicts: Frame) -> Frame:
    """Give each family and pair its mean e-value, by log-sum-exp, and its counts of discoveries."""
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
