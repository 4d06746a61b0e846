"""A session like that of a single-node Databricks cluster, in a process of its own.

Its default file system is not the local disk, and it refuses to read a managed table's files by path.
"""

import os
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, assert_same, local
from tests.nightly.test_nightly import DATA, day, days

ROWS = DATA.drop_nulls("site").select("day", "site", "lead", "y", "a", "b", "c")


@pytest.mark.spark
def test_managed_tables_on_another_default_file_system(spark, tmp_path):
    import pyspark

    jars, source = Path(pyspark.__file__).parent / "jars", Path(__file__).with_name("DenyPaths.java")
    subprocess.run(
        ["javac", "-proc:none", "-cp", f"{jars}/*", "-d", tmp_path / "classes", source], check=True
    )
    done = subprocess.run(
        [sys.executable, "-m", __name__, tmp_path, spark.conf.get("spark.jars")],
        capture_output=True,
        text=True,
        env=os.environ | {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"},
    )
    assert done.returncode == 0, done.stderr[-4000:]


def _session(folder, jars):
    from pyspark.sql import SparkSession

    from savi_spark.engines.spark.session import _LOCAL_SETTINGS, DELTA_SETTINGS

    (folder / "dbfs").mkdir()
    for_managed_tables = {
        "spark.jars": jars,
        "spark.driver.extraClassPath": str(folder / "classes"),
        "spark.sql.extensions": DELTA_SETTINGS["spark.sql.extensions"] + ",DenyPaths",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.warehouse.dir": "viewfs:///managed",
        "spark.hadoop.fs.defaultFS": "viewfs:///",
        "spark.hadoop.fs.viewfs.mounttable.default.linkFallback": (folder / "dbfs").as_uri(),
    }
    return (
        SparkSession.builder.master("local[2, 4]")
        .config(map=DELTA_SETTINGS | _LOCAL_SETTINGS | for_managed_tables)
        .getOrCreate()
    )


def _check(folder, jars):
    spark = _session(folder, jars)

    def append(first, stop):
        rows = spark.createDataFrame(days(first, stop, ROWS).rows(), ROWS.columns).coalesce(1)
        rows.write.format("delta").mode("append").saveAsTable("weather.archive")

    def night():
        keys = {"source": "weather.archive", "output": "weather", "scratch": folder, "compare": {"all": {}}}
        run = savi.run(**keys, engine="spark", settle=3, **OPTIONS).sections["all"]
        right = savi.compare(
            pl.DataFrame([row.asDict() for row in spark.table("weather.archive").collect()]), **OPTIONS
        ).comparisons
        assert_same(local(spark.table("weather_all.comparisons").drop("run_id")), right)
        return run

    spark.sql("CREATE SCHEMA weather")
    append(0, 30)
    with pytest.raises(Exception, match="LOCATION_OVERLAP"):
        spark.read.text(f"/managed/weather.db/archive/_delta_log/{0:020d}.json").collect()
    night()
    append(30, 31)
    spark.sql("OPTIMIZE weather.archive")
    run = night()
    assert (run.rows_read, run.reason) == (4 * 5, None)

    correction = f"UPDATE weather.archive SET y = 1 - y WHERE day = '{day(29)}'"
    spark.sql(correction)
    advice = night().notes[0].partition("run: ")[2]
    assert advice == "ALTER TABLE weather.archive SET TBLPROPERTIES (delta.enableChangeDataFeed = true)"
    spark.sql(advice)
    spark.sql(correction)
    run = night()
    assert (run.groups_updated, run.groups_recomputed) == (4, 0)

    # A path means the local disk, for files, for staged frames and for results.
    ROWS.write_parquet(folder / "rows.parquet")
    savi.compare(folder / "rows.parquet", **OPTIONS, engine="spark").write(folder / "out")
    assert_same(
        savi.load(folder / "out").comparisons, savi.compare(ROWS, **OPTIONS, engine="spark").comparisons
    )


if __name__ == "__main__":
    _check(Path(sys.argv[1]), sys.argv[2])
