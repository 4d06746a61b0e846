"""What is special to Spark. The shared behaviour is tested through the `engine` fixture."""

import datetime
import decimal
import os
import subprocess
import sys
import uuid

import deltalake
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines import computing
from savi_spark.engines.spark.session import BATCH_LIMIT
from savi_spark.routing import splits
from savi_spark.routing.choice import ROUTES
from tests.helpers import OPTIONS, archive, assert_same, local, stored
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import day, days
from tests.routing.test_running import route_of

pytestmark = pytest.mark.spark
DATA = archive(days=60, copies=2, gaps=0.05)


def on_spark(spark, data, folder):
    data.write_parquet(path := folder / "in.parquet")
    return spark.read.parquet(str(path))


@pytest.fixture
def settings(spark):
    before = {}

    def change(**new):
        for key, value in new.items():
            before.setdefault(key, spark.conf.get(key))
            spark.conf.set(key, value)

    yield change
    for key, value in before.items():
        spark.conf.set(key, value)


def with_a_limit_on_batches(spark, settings):
    """As Spark 4 has by default. The numbers then travel in one column."""
    if not spark.version.startswith("3."):
        settings(**{BATCH_LIMIT: "64MB"})


@pytest.fixture
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(computing, "MOST_LOCAL_BYTES", 0)


def test_bundled_numbers_come_back_exactly(spark, settings, tmp_path):
    from savi_spark.engines.spark.arrow_bridge import Bundling, arrow_schema

    with_a_limit_on_batches(spark, settings)
    data = pl.DataFrame(
        {
            "long": [-(2**63), 2**63 - 1, -1, 2**53 + 1, None],
            "small": pl.Series([-128, 127, 0, None, 1], dtype=pl.Int8),
            "flag": [True, False, None, True, False],
            "single": pl.Series([0.1, -0.0, float("inf"), float("nan"), None], dtype=pl.Float32),
            "day": pl.Series([-100_000, 0, None, 19_999, 2_000_000]).cast(pl.Date),
            "at": pl.Series([-1, 2**57 + 1, None, 0, 1]).cast(pl.Datetime("us", "UTC")),
            "text": ["a", None, "", "b", "c"],
        }
    )
    frame = on_spark(spark, data, tmp_path)
    bundling = Bundling.of(frame, arrow_schema(frame.schema))
    back = bundling.bundle(frame).mapInArrow(lambda batches: map(bundling.unbundle, batches), frame.schema)
    back.write.parquet(str(tmp_path / "back"))
    assert spark.read.parquet(str(tmp_path / "back")).exceptAll(frame).count() == 0 < back.count() == 5
    assert len(bundling.bundled) == 6 or spark.version.startswith("3.")


@pytest.mark.parametrize("case", ["in time order", "in no order", "pooled"])
def test_executors_read_a_path_by_themselves(case, spark, force, tmp_path, monkeypatch):
    if case == "pooled":  # The window leaves no row of the first split to show that the rounds are large.
        force("files/shuffle", "rows/stream")
    monkeypatch.setattr(splits, "LEAST_SPLIT", 1)
    data = archive(days=60, copies=30 if case == "pooled" else 1, gaps=0.05)
    data = data.sample(fraction=1, shuffle=True, seed=0) if case == "in no order" else data
    data = data.with_columns(pl.col("day").cast(pl.Datetime("us", "UTC")))
    on_spark(spark, data, tmp_path).write.format("delta").save(source := str(tmp_path / "source"))
    options = OPTIONS | {"window": "25d", "filter": "chosen", "paths": 5}
    with savi.compare(source, **options, engine="spark") as found:
        assert route_of(found) == ("files/shares" if case == "in time order" else "files/shuffle")
        expected = savi.compare(data, **options)
        assert found.verdict == expected.verdict
        for name in ("comparisons", "paths"):
            table = local(getattr(found, name)).with_columns(
                pl.col(pl.Datetime("us", "*")).dt.convert_time_zone("UTC")
            )
            assert_same(table, getattr(expected, name))


@pytest.mark.parametrize("order", ["day", "w"])
def test_the_driver_folds_a_small_source_unless_it_needs_sorting(order, spark, force, tmp_path):
    force(*ROUTES)
    DATA.sort(order).write_delta(tmp_path)
    with savi.compare(tmp_path, **OPTIONS, filter="lead = 3", engine="spark") as found:
        assert route_of(found) == ("files/driver" if order == "day" else "files/shuffle")
        assert_same(found.comparisons, savi.compare(DATA, **OPTIONS, filter="lead = 3").comparisons)


def test_a_night_takes_few_jobs_and_an_unchanged_one_hardly_any(spark, tmp_path):
    def jobs_of_a_night():
        spark.sparkContext.setJobGroup(group := uuid.uuid4().hex, "a night")
        job.check(job.run(engine="spark"))
        return len(spark.sparkContext.statusTracker().getJobIdsForGroup(group))

    job = Nightly(tmp_path)
    job.append(days(0, 60))
    job.run()
    job.append(days(60, 61))
    assert 0 < jobs_of_a_night() <= 30
    assert jobs_of_a_night() <= 5


def test_a_night_whose_tables_are_too_large_for_the_driver(spark, nothing_is_small, tmp_path):
    job = Nightly(tmp_path, paths=3, margin=0.1, bad_rows="skip")
    job.append(days(0, 20))
    job.run()
    job.append(days(20, 90))
    assert job.check(job.run(engine="spark")).new_discoveries
    job.check_history()
    assert "Spark" in next(iter(deltalake.DeltaTable(job.output / "comparisons").history(1)))["engineInfo"]


@pytest.mark.parametrize("most_bytes_near", [0, computing.MOST_LOCAL_BYTES])
def test_awkward_names_and_types_in_another_zone_with_tiny_batches(
    most_bytes_near, spark, settings, tmp_path, monkeypatch
):
    from savi_spark.engines.spark import engine

    # The times cross both changes of the clock in New York.
    moment = datetime.datetime(2024, 3, 10, 2, 30) + pl.duration(days=14 * (pl.col("day").rank("dense") - 1))
    data = DATA.with_columns(
        day=moment,
        c=pl.col("c").cast(pl.Decimal(9, 4)),
        price=pl.lit(decimal.Decimal("1.50")),
        zero=pl.col("copy") * -0.0,
    )
    data = data.with_columns(at=pl.lit(datetime.datetime(2024, 11, 3, 5, 30, tzinfo=datetime.UTC)))
    data = data.rename({"site": "the `site`", "a": "model.a", "day": "valid time"})
    options = OPTIONS | {
        "forecasts": ["model.a", "b", "c"],
        "time": "valid time",
        "by": ["the `site`", "lead", "price", "zero", "at"],
        "paths": 9,
    }
    expected = savi.compare(data, **options)
    settings(
        **{
            "spark.sql.session.timeZone": "America/New_York",
            "spark.sql.execution.arrow.maxRecordsPerBatch": "7",
        }
    )
    with_a_limit_on_batches(spark, settings)
    monkeypatch.setattr(computing, "MOST_LOCAL_BYTES", most_bytes_near)
    monkeypatch.setattr(engine, "SIZES", engine.Sizes(run=4000, pack=600, piece=300))

    def session_settings():
        # Delta itself notes each commit there.
        return {key: value for key, value in spark.sql("SET").collect() if "lastCommitVersion" not in key}

    before = session_settings()
    found = savi.compare(on_spark(spark, data, tmp_path).repartition(3), **options)
    assert_same(
        local(found.comparisons).with_columns(pl.col("at").dt.convert_time_zone("UTC")), expected.comparisons
    )
    found.write(tmp_path / "spark")
    expected.write(tmp_path / "polars")
    assert session_settings() == before
    for name in ("comparisons", "overall", "model_sets", "paths"):
        assert_same(stored(tmp_path / "spark", name), stored(tmp_path / "polars", name))
        assert deltalake.DeltaTable(tmp_path / "spark" / name).protocol().min_writer_version == 2


def test_each_engine_reads_and_replaces_the_others_tables(spark, nothing_is_small, tmp_path):
    expected = savi.compare(DATA, **OPTIONS)
    expected.write(tmp_path / "polars")
    calls = tmp_path / "calls"

    class Counting(savi.scores.Brier):
        def forecast_faults(self, forecast):
            with open(calls, "a") as file:
                file.write(".")
            return super().forecast_faults(forecast)

    with savi.compare(on_spark(spark, DATA, tmp_path), **OPTIONS, score=Counting()) as found:
        folded = calls.read_text()
        found.write(tmp_path / "spark")
        found.report(tmp_path / "report.html")
        assert found.verdict == expected.verdict.replace("brier", "counting")
        assert calls.read_text() == folded, "the fold ran again"
    for name in ("comparisons", "overall", "model_sets"):
        theirs, ours = (
            spark.read.format("delta").load(str(tmp_path / writer / name)) for writer in ("polars", "spark")
        )
        assert theirs.schema == ours.schema
        assert (
            deltalake.DeltaTable(tmp_path / "polars" / name).schema()
            == deltalake.DeltaTable(tmp_path / "spark" / name).schema()
        )
    assert_same(spark.read.format("delta").load(str(tmp_path / "polars/comparisons")), expected.comparisons)
    (other := savi.compare(DATA, **OPTIONS | {"by": "lead"})).write(tmp_path / "spark")
    assert_same(stored(tmp_path / "spark", "comparisons"), other.comparisons)


def test_a_nightly_job_between_catalog_tables(spark, tmp_path):
    spark.sql(f"CREATE SCHEMA weather LOCATION '{tmp_path}/schema'")
    options = (
        {
            "source": "weather.archive",
            "output": "weather",
            "engine": "spark",
            "settle": 3,
            "paths": True,
        }
        | OPTIONS
        | (times := {"time": ["day", "copy"]})
    )
    try:
        on_spark(spark, days(0, 30), tmp_path).write.format("delta").option(
            "delta.enableChangeDataFeed", "true"
        ).saveAsTable("weather.archive")
        savi.run(**options)
        spark.sql(f"UPDATE weather.archive SET y = 1 - y WHERE day = '{day(28)}' AND site = 'north'")
        run = savi.run(**options)
        assert (run.groups_updated, run.groups_recomputed) == (2, 0)
        expected = savi.compare(tmp_path / "schema/archive", **OPTIONS | times, paths=True)
        for name in ("comparisons", "paths"):
            assert_same(spark.table(f"weather.{name}").drop("run_id"), getattr(expected, name))
        assert not [table for table in spark.catalog.listTables("weather") if "scratch" in table.name]
    finally:
        spark.sql("DROP SCHEMA weather CASCADE")


def test_a_source_with_deletion_vectors_column_mapping_and_partitions(spark, tmp_path):
    job, features = (
        Nightly(tmp_path),
        {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": "name"},
    )
    on_spark(spark, days(0, 30), tmp_path).write.format("delta").options(**features).partitionBy("lead").save(
        str(job.source)
    )
    job.run()
    for engine, lead, recomputed in (("polars", 1, 3), ("spark", 3, 6)):
        spark.sql(f"DELETE FROM delta.`{job.source}` WHERE day = '{day(5)}' AND lead = {lead}")
        run = job.check(job.run(engine=engine))
        assert run.groups_recomputed == recomputed
    assert "change data feed" in run.reason
    assert stored(job.output, "comparisons")["rounds"].to_list() == [29] * 18


def test_a_column_that_is_dropped_and_added_again_is_noticed(spark, tmp_path):
    job, table = Nightly(tmp_path), f"delta.`{tmp_path}/source`"
    mapped = on_spark(spark, days(0, 30), tmp_path).write.option("delta.columnMapping.mode", "name")
    mapped.format("delta").save(str(job.source))
    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES (delta.enableChangeDataFeed = true)")
    job.run()
    spark.sql(f"ALTER TABLE {table} DROP COLUMN b")
    spark.sql(f"ALTER TABLE {table} ADD COLUMN b DOUBLE")
    spark.sql(f"UPDATE {table} SET b = 0.5 WHERE day >= '{day(28)}'")
    assert "dropped" in job.check(job.run(engine="spark")).reason


def test_a_folder_of_files_keeps_its_place_between_engines(spark, tmp_path):
    job = Nightly(tmp_path)
    for first, stop, engine in ((0, 10, None), (10, 20, "polars"), (20, 21, "spark"), (21, 22, "polars")):
        for (lead,), rows in days(first, stop).group_by("lead"):
            (job.source / f"lead={lead}").mkdir(parents=True, exist_ok=True)
            rows.drop("lead").write_parquet(job.source / f"lead={lead}/day [{first}].parquet")
        if engine:
            run = job.check(job.run(engine=engine))
    assert (run.rows_read, run.groups_recomputed) == (30, 0)


@pytest.mark.parametrize(
    ("environment", "prelude", "flags", "message"),
    [
        ({"PATH": "", "JAVA_HOME": ""}, "", [], "needs Java 17"),
        ({}, "sys.modules['pyspark'] = None;", [], 'pip install ".[spark]"'),
        ({}, "", ["--delta-jars", "nowhere"], "no delta-spark jar"),
    ],
)
def test_what_is_missing_is_named(environment, prelude, flags, message):
    clean = {key: value for key, value in os.environ.items() if not key.startswith(("PYSPARK", "SPARK"))}
    command = [
        sys.executable,
        "-c",
        f"import sys; {prelude} import savi_spark.cli as c; c.main()",
        "compare",
        "x.csv",
        "--engine",
        "spark",
        *flags,
    ]
    done = subprocess.run(command, capture_output=True, text=True, env=clean | environment)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert message in done.stderr
