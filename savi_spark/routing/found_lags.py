"""Where lags follow from issue times, a fold finds them, and is made again if it had one wrong."""

from __future__ import annotations

from dataclasses import replace

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Folded
from savi_spark.folding.plan import Plan
from savi_spark.folding.task.schemas import WRONG_LAGS


def take_wrong_lags(engine: Engine, folded: Folded) -> pa.Table | None:
    """Take from a fold's tables the groups that need another lag, with that lag. Give None if none does."""
    if WRONG_LAGS not in folded.tables:
        return None
    wrong = engine.collect(folded.tables.pop(WRONG_LAGS))
    return wrong if len(wrong) else None


def with_found_lags(plan: Plan, wrong: pa.Table) -> Plan:
    """Add lags to those that a plan knows. A group may come again, since a fold sees only so far back."""
    keys = plan.canonical.keys.names
    if plan.found_lags is None or not keys:
        return replace(plan, found_lags=wrong)
    both = pl.DataFrame(pa.concat_tables([plan.found_lags, wrong]))
    return replace(plan, found_lags=both.unique(keys, keep="last").to_arrow().cast(wrong.schema))
