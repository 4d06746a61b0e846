"""The user's Spark session is found, or else a local one is started with Delta."""

from __future__ import annotations

import atexit
import glob
import importlib.util
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING

from savi_spark.support.errors import InputError, missing_extra

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_log = logging.getLogger(__name__)

GET_JAVA = (
    "Spark needs Java 17 or later, and none was found. Install a JDK (apt install default-jdk-headless, or "
    "brew install openjdk@17), and put it on PATH or in JAVA_HOME."
)
# Below this, Spark 4 measures the batch again after every row, which takes most of a transfer's time.
BATCH_LIMIT, NO_LIMIT = "spark.sql.execution.arrow.maxBytesPerBatch", str(2**31 - 1)
DELTA_SETTINGS = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_LOCAL_SETTINGS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.memory": "4g",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    "spark.databricks.delta.snapshotPartitions": "1",
    BATCH_LIMIT: NO_LIMIT,
    "spark.python.sql.dataFrameDebugging.enabled": "false",
}


def has_java() -> bool:
    home = os.environ.get("JAVA_HOME")
    return bool(shutil.which("java", path=os.path.join(home, "bin") if home else None))


def session(delta_jars: str | None = None) -> SparkSession:
    if importlib.util.find_spec("pyspark") is None:
        raise missing_extra("The Spark engine", "spark")
    from pyspark.sql import SparkSession

    if os.environ.get("SPARK_REMOTE"):
        return SparkSession.builder.getOrCreate()
    try:
        return SparkSession.active()
    except Exception:
        # spark-submit and Databricks have chosen the master and the jars.
        if "PYSPARK_GATEWAY_PORT" in os.environ or "DATABRICKS_RUNTIME_VERSION" in os.environ:
            return SparkSession.builder.getOrCreate()
    return _start_local(delta_jars or os.environ.get("SAVI_DELTA_JARS"))


def _jars(paths: str) -> list[str]:
    jars = []
    for path in paths.split(","):
        jars += (
            glob.glob(os.path.join(glob.escape(path), "*.jar")) if os.path.isdir(path) else glob.glob(path)
        )
    if not any("delta-spark" in os.path.basename(jar) for jar in jars):
        raise InputError(
            f"There is no delta-spark jar in {paths}. Give --delta-jars the folder that holds Delta's jars."
        )
    return sorted(map(os.path.abspath, jars))


def _start_local(delta_jars: str | None) -> SparkSession:
    from pyspark.sql import SparkSession

    if not has_java():
        raise InputError(GET_JAVA)
    builder = (
        SparkSession.builder.master("local[*]")
        .appName("savi")
        .config(map={**DELTA_SETTINGS, **_LOCAL_SETTINGS})
    )
    if delta_jars:
        builder = builder.config("spark.jars", ",".join(_jars(delta_jars)))
    elif importlib.util.find_spec("delta") is None:
        raise missing_extra("Delta on Spark", "spark")
    else:
        from delta import configure_spark_with_delta_pip

        builder = configure_spark_with_delta_pip(builder)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    _log.info("starting Spark")
    with tempfile.NamedTemporaryFile(prefix="savi-spark-", suffix=".log", delete=False) as log:
        try:
            with _output_to(log):
                spark = builder.getOrCreate()
        except Exception:
            log.seek(0)
            advice = "Check that `java -version` shows 17 or later."
            if b"unresolved dependency" in log.read():
                advice = (
                    "Delta's jars could not be fetched from Maven. Fetch the io.delta:delta-spark artifact "
                    "that matches your delta-spark, with its dependencies, and pass the folder as "
                    "--delta-jars."
                )
            raise InputError(f"Spark did not start. {advice} Its output is in {log.name}.") from None
    atexit.register(os.unlink, log.name)
    return spark


@contextmanager
def _output_to(log: IO[bytes]) -> Iterator[None]:
    """Divert both output streams. The JVM keeps those that it starts with, and must not write into a CSV."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(log.fileno(), stream)
        yield
    finally:
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)
