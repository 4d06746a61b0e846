"""One pure function, `choose_route`, decides which way rows reach the fold. Nothing else does.

A route's name has two parts. Its feed is the form in which the rows travel, and its way is where and how
they are folded. The routes are listed from the quickest, and the first is taken that can serve and that pays.
Some can only find out while running that they do not suit, as when the rows prove to be out of time order.
That misfit is added to the facts, and the function is asked again.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from savi_spark.engines.computing import Misfit, Way
from savi_spark.folding.rows.pooled import LEAST_ROWS_WORTH_POOLING

# This is bytes times pairs of models, and takes one core well under a second.
_MOST_WORK_ON_DRIVER = 128_000_000
# Each share reads all the rows. Reading a row once more costs about a tenth of shuffling it.
_MOST_SHARES = 8
# A cluster that is still growing shows few cores, so the files' size limits the use of shares too.
_MOST_SPLITS_A_SHARE = 100


class Feed(StrEnum):
    ROWS = "rows"  # The engine's own frame.
    FILES = "files"  # Parquet files that Python reads, so that no row passes through the JVM.
    GRID_SUMS = "grid_sums"  # A grid's cells, summed into rounds in the block where they are read.
    SQL_SUMS = "sql_sums"  # The frame's rows, summed into rounds by Spark.


class Route(str):
    """A route is its name, such as "files/shuffle"."""

    @property
    def feed(self) -> Feed:
        return Feed(self.partition("/")[0])

    @property
    def way(self) -> Way:
        return Way(self.partition("/")[2])


# These are in order of preference. Runs record them, so a name must never change.
ROUTES = (
    Route("grid_sums/stream"),
    Route("grid_sums/sort"),
    Route("rows/stream"),
    Route("rows/sort"),
    Route("grid_sums/shuffle"),
    Route("files/driver"),
    Route("files/shares"),
    Route("files/shuffle"),
    Route("sql_sums/driver"),
    Route("sql_sums/shuffle"),
    Route("rows/driver"),
    Route("rows/shuffle"),
)


@dataclass(frozen=True)
class Facts:
    """These are all that the choice depends on.

    A fact that can cost a Spark job or a read is given as a function, which always has the same answer. It is
    called only where that answer bears on the choice.
    """

    is_cluster: bool = False
    pairs: int = 1
    has_paths: bool = False
    has_stored_states: bool = False
    # The cells that one row of a grid's sums would stand for, or 0 if no such sums are offered.
    cells_a_round: int = 0
    # The splits that are offered, and the bytes of their files.
    splits: int = 0
    file_bytes: int = 0
    # The bytes of a night's rows, if both they and the stored states are on the driver already.
    local_bytes: int | None = None
    cores: int | None = None  # Spark Connect does not tell.
    executors_reach_files: Callable[[], bool] = lambda: False
    sql_can_sum: Callable[[], bool] = lambda: False
    # Whether so many of the first rows share a round that summing makes them far fewer.
    rounds_are_large: Callable[[], bool] = lambda: False
    # What the routes that have been tried found out.
    misfits: Mapping[Route, Misfit] = field(default_factory=dict)


class NoRouteError(AssertionError):
    """None of the routes that a test or a benchmark has forced can serve."""


def choose_route(facts: Facts, allowed: Collection[str] = ROUTES) -> Route:
    """Choose the quickest route that suits the facts.

    Only tests and benchmarks narrow `allowed`. If none of those routes pays, one is taken that can serve.
    """
    able = []
    for route in ROUTES:
        if route in allowed and not _is_ruled_out(route, facts.misfits) and _can_serve(route, facts):
            if _pays(route, facts):
                return route
            able.append(route)
    if not able:
        raise NoRouteError(f"No route among {', '.join(allowed)} can serve these rows: {facts}")
    return able[0]


def is_grid_worth_summing(cells_a_round: int) -> bool:
    return cells_a_round >= LEAST_ROWS_WORTH_POOLING


def _is_ruled_out(route: Route, misfits: Mapping[Route, Misfit]) -> bool:
    """Tell whether the route has failed, or would fail as another has."""
    if route in ("files/driver", "files/shares") and Misfit.OUT_OF_ORDER in misfits.values():
        return True
    if route.feed is Feed.SQL_SUMS and Misfit.DOUBTFUL_VALUES in misfits.values():
        return True
    return route in misfits


def _can_serve(route: Route, facts: Facts) -> bool:
    if facts.is_cluster == (route.way in (Way.STREAM, Way.SORT)):
        return False
    if route.feed is Feed.GRID_SUMS:
        return facts.cells_a_round > 0
    if route.feed is Feed.ROWS:
        return route.way is not Way.DRIVER or facts.local_bytes is not None
    # The other feeds are for whole sources. A night on stored states has too few rows to gain from them.
    if facts.has_stored_states:
        return False
    if route.feed is Feed.SQL_SUMS:
        return facts.sql_can_sum()
    if not facts.splits or (route.way is Way.SHARES and facts.cores is None):
        return False
    return route.way is Way.DRIVER or facts.executors_reach_files()


def _pays(route: Route, facts: Facts) -> bool:
    """Tell whether a route that can serve is likely to be quicker than those after it."""
    if route.way is Way.DRIVER and facts.has_paths:  # Paths can be far larger than their source.
        return False
    if route.feed is Feed.GRID_SUMS:
        return is_grid_worth_summing(facts.cells_a_round)
    if route.feed is Feed.SQL_SUMS:
        return not facts.splits and facts.rounds_are_large()
    if route.way is Way.DRIVER:
        size = facts.file_bytes if route.feed is Feed.FILES else facts.local_bytes or 0
        return size * facts.pairs < _MOST_WORK_ON_DRIVER
    if route.way is Way.SHARES:
        is_modest = (facts.cores or 0) <= _MOST_SHARES and facts.splits <= _MOST_SPLITS_A_SHARE
        # Large rounds are summed before a shuffle, which then has almost nothing to move.
        return is_modest and not facts.rounds_are_large()
    return True
