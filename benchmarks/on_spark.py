"""The Spark engine, local, with every core."""

import contextlib
import os
import sys
import tempfile
import threading
import uuid
from pathlib import Path

import savi_spark as savi
from benchmarks.common import (
    DATA,
    archive,
    days,
    options,
    partitioned,
    peak_gigabytes,
    process_tree,
    quietly,
    ratio,
    row,
    seconds,
)
from savi_spark.engines.spark.session import BATCH_LIMIT, DELTA_SETTINGS, NO_LIMIT, session
from savi_spark.routing.running import _forcing


def at_default_settings():
    """As spark-submit would start it: with Delta and on loopback, and nothing else set."""
    from delta import configure_spark_with_delta_pip
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    quiet = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
    builder = SparkSession.builder.master("local[*]").config(map=DELTA_SETTINGS | quiet)
    return configure_spark_with_delta_pip(builder).getOrCreate()


def discard(frame):
    frame.write.format("noop").mode("overwrite").save()


def comparing(source, **more):
    def compare():
        with savi.compare(source, **options() | more, engine="spark") as result:
            discard(result.comparisons)

    return compare


def spark_one_partition():
    started, path = at_default_settings(), partitioned("delta")
    sources = {"a Delta table": path, "a frame": started.read.format("delta").load(path)}
    for name, source in sources.items():
        part, whole = seconds(comparing(source, filter="zone = 3"), comparing(source), repeats=3)
        ratio(f"Spark, a filter that keeps 1 of 20 partitions of {name}, against the whole", part, whole)


def spark():
    from pyspark.sql import functions as sql

    started, path = at_default_settings(), archive()
    rows, regional = started.read.parquet(path), {"by": "region", "derive": ["region=cell % 10"]}

    def average():
        losses = [sql.avg((sql.col(name) - sql.col("y")) ** 2) for name in options()["forecasts"]]
        discard(rows.groupBy("cell").agg(*losses))

    def with_a_shuffle():
        with _forcing("files/shuffle"):
            comparing(path)()

    def without_batch_limit():
        started.conf.set(BATCH_LIMIT, NO_LIMIT)
        comparing(rows)()
        started.conf.unset(BATCH_LIMIT)

    cases = {
        "from a path": comparing(path),
        "from a path, with the shuffle that a larger cluster takes": with_a_shuffle,
        "from a path, pooled into 10 regions": comparing(path, **regional),
        "from a frame": comparing(rows),
        "from a frame, with no limit on a batch's bytes": without_batch_limit,
        "from a frame, pooled into 10 regions": comparing(
            rows.withColumn("region", sql.col("cell") % 10), by="region"
        ),
    }
    averaged, *ours = seconds(average, *cases.values(), repeats=3)
    for case, taken in zip(cases, ours, strict=True):
        ratio(f"Spark {case}, against its `groupBy.avg`", taken, averaged)


def spark_nights():
    """60 days of 6 groups, and then a day a night."""
    started = session()
    tracker = started.sparkContext.statusTracker()

    def measured(case, **job):
        started.sparkContext.setJobGroup(group := uuid.uuid4().hex, case)
        run = quietly(savi.run, **job, **options(), engine="spark")
        return case, f"{len(tracker.getJobIdsForGroup(group))} jobs", f"{run.seconds:.1f} s"

    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        days(6, 0, 60).write_delta(source := f"{folder}/source")
        started.sql(f"CREATE SCHEMA nightly LOCATION '{folder}/schema'")
        started.sql(f"CREATE TABLE nightly.archive USING delta LOCATION '{source}'")
        jobs = {
            "local folders": {"source": source, "output": f"{folder}/out"},
            "catalog tables": {"source": "nightly.archive", "output": "nightly"},
        }
        for day in range(60, 63):  # The first run, and a warm-up.
            days(6, day, 1).write_delta(source, mode="append")
            nights = [
                measured(f"an ordinary night on Spark, between {place}", **job) for place, job in jobs.items()
            ]
        nights += [
            measured(f"an unchanged night on Spark, between {place}", **job) for place, job in jobs.items()
        ]
    for night in nights:
        row(*night)


def _workers():
    """The Python workers that descend from this process."""
    for pid in process_tree():
        with contextlib.suppress(OSError):
            if b"pyspark.daemon" in Path(f"/proc/{pid}/cmdline").read_bytes():
                yield pid


def spark_million_groups():
    rows, peaks, done = session().read.parquet(archive(1_000_000, 100)), [], threading.Event()

    def watch():
        while not done.wait(0.5):
            with contextlib.suppress(OSError, IndexError):
                peaks.extend(map(peak_gigabytes, _workers()))

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory(dir=DATA) as output, savi.compare(rows, **options()) as result:
        result.write(output)
    done.set()
    row("1M groups on Spark, largest Python worker", f"{max(peaks):.2f} GB")
