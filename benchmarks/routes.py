"""Each route is forced on the data that it is meant for, beside those that would take its place.

A route earns its code only if it is clearly quicker than the next one. Times are given by the clock, and as
the processor time of this process and all below it, which others' work on the machine disturbs far less.
"""

import contextlib
import itertools
import os
import tempfile
import time
from pathlib import Path

import numpy as np

import savi_spark as savi
from benchmarks import grids
from benchmarks.common import DATA, archive, days, options, process_tree, quietly, row
from benchmarks.on_spark import at_default_settings, comparing
from savi_spark.routing.running import _forcing

REPEATS = 3


def _processor_seconds():
    ticks = 0
    for pid in process_tree():
        with contextlib.suppress(OSError):
            # These four are its time as user and as system, and those of its children that have ended.
            ticks += sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def _meters():
    """The clock, the processor time, and the number of the latest Spark job."""
    from pyspark.sql import SparkSession

    spark = SparkSession.getActiveSession()
    jobs = spark.sparkContext.statusTracker().getJobIdsForGroup() if spark else []
    return np.array([time.perf_counter(), _processor_seconds(), max(jobs, default=-1)])


def _race(case, work, *routes, before_each=lambda: None):
    """Time `work` by each route in turn, after a warm-up, and set the others against the first."""
    taken = {route: [] for route in routes}
    for _, route in itertools.product(range(REPEATS + 1), routes):
        before_each()
        start = _meters()
        with _forcing(route):
            work()
        taken[route].append(_meters() - start)
    medians = {route: np.median(taken[route][1:], axis=0) for route in routes}
    for route, (clock, processor, jobs) in medians.items():
        detail = (
            f"{processor:.2f} s of processor time, {processor / medians[routes[0]][1]:.1f} times the first"
        )
        row(f"{case}, by `{route}`", f"{clock:.2f} s", detail + (f"; {jobs:.0f} jobs" if jobs else ""))


def _grid_verdict(**more):
    folder = grids.stores(50)

    def verdict():
        with savi.compare(f"{folder}/analysis.zarr", **grids.options(folder) | more) as result:
            return result.verdict

    return verdict


def routes():
    rows = archive(rounds=400)
    _race("8M rows", lambda: savi.compare(rows, **options()).comparisons, "rows/stream", "rows/sort")
    _race("10M cells", _grid_verdict(), "grid_sums/stream", "rows/stream")
    _race("10M cells with their leads pooled", _grid_verdict(by=[]), "grid_sums/sort", "rows/sort")


def spark_routes():
    spark, few, many = at_default_settings(), archive(2000, 500), archive(rounds=400)
    _race("1M rows", comparing(few), "files/driver", "files/shares")
    _race("8M rows", comparing(many), "files/shares", "files/shuffle", "rows/shuffle")
    regional = comparing(spark.read.parquet(many).selectExpr("*", "cell % 10 AS region"), by="region")
    _race("8M rows of a frame in 10 regions", regional, "sql_sums/driver", "sql_sums/shuffle", "rows/shuffle")
    _race("10M cells on Spark", _grid_verdict(engine="spark"), "grid_sums/shuffle", "rows/shuffle")
    _race_nights(spark)


def _race_nights(spark):
    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        days(6, 0, 60).write_delta(source := f"{folder}/source")
        spark.sql(f"CREATE SCHEMA nightly LOCATION '{folder}/schema'")
        spark.sql(f"CREATE TABLE nightly.archive USING delta LOCATION '{source}'")
        later_days = itertools.count(60)

        def add_a_day():
            days(6, next(later_days), 1).write_delta(source, mode="append")

        def night():
            quietly(savi.run, source="nightly.archive", output=f"{folder}/out", engine="spark", **options())

        night()
        _race("a night from a catalog table", night, "rows/driver", "rows/shuffle", before_each=add_a_day)
