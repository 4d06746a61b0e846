"""The main job through a real Spark Connect server on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import AIRPORTS, assert_airports, free_port, serving, stored

_CLIENT = """
import sys
from pyspark.sql import SparkSession
import savi_spark as savi

address, source, output = sys.argv[1:]
spark = SparkSession.builder.remote(address).getOrCreate()
rows = spark.read.csv(source, header=True, inferSchema=True)


def refuse(*arguments):
    raise AssertionError("serverless Databricks does not allow this")


for name in ("cache", "persist", "checkpoint", "localCheckpoint"):
    setattr(type(rows), name, refuse)
type(spark.conf).set = refuse
with savi.compare(rows, **{options}) as result:
    assert type(result.comparisons) is type(rows)
    result.write(output)
    print(result.verdict)
assert not spark.catalog.listTables()
"""


@pytest.mark.spark
def test_the_airports_through_spark_connect(spark, reference, tmp_path):
    import pyspark

    from savi_spark.engines.spark.session import DELTA_SETTINGS

    port, home = free_port(), Path(pyspark.__file__).parent
    settings = DELTA_SETTINGS | {
        "spark.jars": spark.conf.get("spark.jars"),
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.sql.warehouse.dir": tmp_path / "warehouse",
        "spark.sql.shuffle.partitions": 2,
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.ui.enabled": "false",
    }
    if not list(home.glob("jars/spark-connect_*.jar")):  # Spark 3 ships its server apart.
        settings["spark.jars.packages"] = f"org.apache.spark:spark-connect_2.12:{pyspark.__version__}"
    server = [
        home / "bin/spark-submit",
        "--master",
        "local[2]",
        *(f"--conf={key}={value}" for key, value in settings.items()),
    ]
    server += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    with serving(
        server, port, SPARK_HOME=str(home), SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable
    ):
        client = [
            sys.executable,
            "-c",
            _CLIENT.format(options=AIRPORTS),
            f"sc://127.0.0.1:{port}",
            reference / "data/airports.csv",
            tmp_path / "out",
        ]
        done = subprocess.run(client, capture_output=True, text=True, env=os.environ, timeout=400)
    assert done.returncode == 0, done.stderr[-3000:]
    assert "idr vs hclr: undecided in 20 groups." in done.stdout
    assert_airports(stored(tmp_path / "out", "comparisons"), reference)
