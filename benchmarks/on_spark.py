"""The Spark engine, local, with every core."""

import contextlib
import os
import tempfile
import threading
from pathlib import Path

import savi_spark as savi
from benchmarks.common import DATA, archive, at_most, options, peak_gigabytes, row, seconds
from savi_spark.engines.spark.session import session


def spark():
    from pyspark.sql import functions as sql

    rows = session().read.parquet(archive())

    def discard(frame):
        frame.write.format("noop").mode("overwrite").save()

    def average():
        losses = [sql.avg((sql.col(name) - sql.col("y")) ** 2) for name in options()["forecasts"]]
        discard(rows.groupBy("cell").agg(*losses))

    def only_sort():
        discard(
            rows.groupBy("cell").applyInPandas(lambda group: group.sort_values("day").tail(1), rows.schema)
        )

    def compare():
        with savi.compare(rows, **options()) as result:
            discard(result.comparisons)

    def whole_job():
        with tempfile.TemporaryDirectory(dir=DATA) as output, savi.compare(rows, **options()) as result:
            result.write(output)

    averaged, ours, written, sorted_only = seconds(average, compare, whole_job, only_sort, repeats=1)
    at_most("Spark, against its `groupBy.avg`", ours, averaged, 5)
    at_most("Spark with Delta output, against an `applyInPandas` that only sorts", written, sorted_only, 1)


def _workers():
    """The Python workers that descend from this process."""
    pending = [os.getpid()]
    while pending:
        pid = pending.pop()
        with contextlib.suppress(OSError):
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                pending += map(int, children.read_text().split())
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
    row("1M groups on Spark, largest Python worker", f"{max(peaks):.2f} GB", "under 1 GB", max(peaks) < 1, "")
