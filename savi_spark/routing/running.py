"""Rows are routed by measuring facts and asking `choose_route`, and are then folded by that route.

A fold is made again for two kinds of reason. Its route may prove not to suit the rows, and `fold_once` then
asks for another. Or its plan may prove wrong, since only a fold finds the lags that follow from issue times,
and the exact number of groups. `fold` then corrects the plan.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Cluster, Engine, Folded, Frame, Misfit, Splits, Way
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.folding.monitors.stray_times import TimeEnds
from savi_spark.folding.plan import Plan
from savi_spark.folding.pooling import ROWS_SAMPLED, is_worth_pooling
from savi_spark.folding.tables import WRONG_LAGS
from savi_spark.routing.choice import ROUTES, Facts, Feed, Route, choose_route

_allowed: tuple[str, ...] = ROUTES


@contextmanager
def _forcing(*routes: str) -> Iterator[None]:
    """Allow only these routes, whether or not they pay. This is the switch for tests and benchmarks."""
    global _allowed
    before, _allowed = _allowed, routes
    try:
        yield
    finally:
        _allowed = before


@dataclass(frozen=True)
class Offer:
    """An offer holds the forms in which the same rows can be had. A night may have no rows at all."""

    rows: Frame | None
    splits: Splits | None = None
    grid_sums: Callable[[], Frame | None] = lambda: None
    cells_a_round: int = 0
    # The rows before any join or widening, where a cheap look at them can tell the size of a round. A long
    # table has several of them for each case.
    as_read: Frame | None = None
    rows_a_case: int = 1


@dataclass(frozen=True)
class Routed:
    """Routed rows have all that a fold needs, with the route that they will take first."""

    engine: Engine
    plan: Plan
    offer: Offer
    stored: Frame | None
    facts: Facts
    route: Route
    # With a window: its latest period, and the ends of all the times, of which the fold sees only some.
    period: int | None = None
    time_ends: TimeEnds | None = None


def route_frame(engine: Engine, plan: Plan, rows: Frame | None, stored: Frame | None = None) -> Routed:
    """Route rows that have no source behind them."""
    return route_offer(engine, plan, Offer(rows), stored)


def route_offer(engine: Engine, plan: Plan, offer: Offer, stored: Frame | None) -> Routed:
    facts = Facts(
        is_cluster=isinstance(engine, Cluster),
        pairs=len(plan.question.pairs),
        has_paths=bool(plan.spec.paths),
        has_stored_states=stored is not None,
        cells_a_round=offer.cells_a_round,
    )
    if isinstance(engine, Cluster) and (rows := offer.rows) is not None:
        if stored is not None and engine.is_local(stored) and engine.is_local(rows):
            rows = engine.keep(rows)  # So they are computed once, to be both measured and folded.
            offer, facts = replace(offer, rows=rows), replace(facts, local_bytes=engine.collect(rows).nbytes)
        facts = replace(
            facts,
            sql_can_sum=cache(partial(engine.can_sum_in_sql, plan, rows)),
            rounds_are_large=cache(partial(_rounds_are_large, engine, plan, offer)),
        )
        if (splits := offer.splits) is not None:
            facts = replace(
                facts,
                splits=splits.length,
                file_bytes=splits.size,
                cores=engine.cores(),
                executors_reach_files=partial(engine.executors_reach, splits.locations),
            )
    return Routed(engine, plan, offer, stored, facts, choose_route(facts, _allowed))


def _rounds_are_large(engine: Cluster, plan: Plan, offer: Offer) -> bool:
    """Look at the first rows. Files are read on this machine, whereas a frame takes a small job."""
    if offer.splits is None:
        return offer.as_read is not None and engine.rounds_are_large(plan, offer.as_read, offer.rows_a_case)
    sample = PolarsEngine({}).collect(offer.splits.read(0).head(ROWS_SAMPLED))
    schema = plan.canonical.schema
    return len(sample) > 0 and is_worth_pooling(plan, sample.select(schema.names).cast(schema))


def fold(routed: Routed) -> Folded:
    """Fold rows from their start, and again for as long as the plan's lags or groups prove wrong."""
    while True:
        folded, plan = fold_once(routed), routed.plan
        wrong = wrong_lags(routed.engine, folded)
        if wrong is None and plan.suits(folded.counts.groups):
            return folded
        plan = plan if wrong is None else with_found_lags(plan, wrong)
        routed = replace(routed, plan=replace(plan, groups=folded.counts.groups))


def fold_once(routed: Routed) -> Folded:
    """Fold rows by the first route that suits them. The caller must check the plan's lags and groups."""
    facts, route = routed.facts, routed.route
    sql_sums = cache(partial(_sql_sums, routed))  # Two routes can use them.
    while isinstance(outcome := _fold_by(route, routed, sql_sums), Misfit):
        facts = replace(facts, misfits={**facts.misfits, route: outcome})
        route = choose_route(facts, _allowed)
    counts = outcome.counts if routed.time_ends is None else outcome.counts.replacing(routed.time_ends)
    return replace(outcome, counts=counts, route=str(route))


def _sql_sums(routed: Routed) -> Frame | None:
    """Sum the rows in SQL. That is only ever the first route, so its way says where the sums are wanted."""
    engine, rows = routed.engine, routed.offer.rows
    assert isinstance(engine, Cluster) and rows is not None
    return engine.summed_in_sql(routed.plan, rows, fetch_if_few=routed.route.way is Way.DRIVER)


def _fold_by(route: Route, routed: Routed, sql_sums: Callable[[], Frame | None]) -> Folded | Misfit:
    engine, offer = routed.engine, routed.offer
    rows = offer.splits if route.feed is Feed.FILES else offer.rows
    if route.feed is Feed.GRID_SUMS:
        rows = offer.grid_sums()
    elif route.feed is Feed.SQL_SUMS:
        if (rows := sql_sums()) is None:
            return Misfit.DOUBTFUL_VALUES
        if route.way is Way.DRIVER and not engine.is_local(rows):
            return Misfit.MANY_SUMS
    plan = replace(routed.plan, takes_pooled_rows=route.feed in (Feed.GRID_SUMS, Feed.SQL_SUMS))
    return engine.fold(route.way, plan, rows, routed.stored)


def wrong_lags(engine: Engine, folded: Folded) -> pa.Table | None:
    """Give the groups that need another lag than the fold gave them, with that lag, or None if none does."""
    if WRONG_LAGS not in folded.tables:
        return None
    wrong = engine.collect(folded.tables[WRONG_LAGS])
    return wrong if len(wrong) else None


def with_found_lags(plan: Plan, wrong: pa.Table) -> Plan:
    """Add lags to those that a plan knows. A group may come again, since a fold sees only so far back."""
    keys = plan.canonical.keys.names
    if plan.found_lags is None or not keys:
        return replace(plan, found_lags=wrong)
    both = pl.DataFrame(pa.concat_tables([plan.found_lags, wrong]))
    return replace(plan, found_lags=both.unique(keys, keep="last").to_arrow().cast(wrong.schema))
