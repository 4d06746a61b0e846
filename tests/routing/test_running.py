"""Each route, when it is forced, gives the right answer and is recorded."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.routing.choice import ROUTES, NoRouteError
from tests import naive
from tests.helpers import OPTIONS, archive, assert_matches

ROWS = archive(days=30, copies=9, gaps=0.05)
ASKED = OPTIONS | {"weight": "w"}


def route_of(result):
    return result._findings.about.route


def on_its_engine(route):
    is_polars = route.way in ("stream", "sort")
    return pytest.param(
        route, "polars" if is_polars else "spark", marks=[] if is_polars else pytest.mark.spark
    )


# Only a night can take `rows/driver`, and the tests of the Spark engine force it there.
TABLE_ROUTES = [
    on_its_engine(route) for route in ROUTES if route.feed != "grid_sums" and route != "rows/driver"
]
GRID_ROUTES = [
    on_its_engine(route) for route in ROUTES if route.feed == "grid_sums" or route == "rows/stream"
]


@pytest.mark.parametrize(("route", "engine"), TABLE_ROUTES, indirect=["engine"])
def test_each_route_of_a_table_gives_the_right_answer(route, engine, force, tmp_path):
    ROWS.write_parquet(path := tmp_path / "rows.parquet")
    force(route)
    with savi.compare(path, **ASKED, engine=engine) as result:
        assert route_of(result) == route
        assert_matches(result.comparisons, naive.compare(ROWS, **ASKED)["comparisons"])


@pytest.mark.parametrize(("route", "engine"), GRID_ROUTES, indirect=["engine"])
def test_each_route_of_a_grid_gives_the_right_answer(route, engine, force):
    xr = pytest.importorskip("xarray")
    random, shape = np.random.default_rng(0), (30, 2, 9)
    values = {"a": random.random(shape), "b": random.random(shape), "y": random.integers(2, size=shape) * 1.0}
    places = {"time": np.arange(30), "site": [1, 2], "cell": np.arange(9)}
    grid = xr.Dataset({name: (list(places), field) for name, field in values.items()}, places)
    rows = pl.from_pandas(grid.to_dataframe().reset_index())
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "time", "by": ["site"], "lag": 1}
    force(route)
    with savi.compare(grid, **options, engine=engine) as result:
        assert route_of(result) == route
        assert_matches(result.comparisons, naive.compare(rows, **options)["comparisons"])


def test_rows_out_of_order_are_sorted_and_a_forced_route_that_cannot_serve_fails(force):
    assert route_of(savi.compare(ROWS, **OPTIONS)) == "rows/stream"
    assert route_of(savi.compare(ROWS.reverse(), **OPTIONS)) == "rows/sort"
    force("rows/stream")
    with pytest.raises(NoRouteError, match="out of order"):
        savi.compare(ROWS.reverse(), **OPTIONS)
