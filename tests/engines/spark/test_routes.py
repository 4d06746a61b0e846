"""Tables that Spark writes give the right answer by every route, whatever their types and features.

A few tables cover each type and feature between them. SAVI_ROUTES=0:50 adds that range of random ones.
"""

import contextlib
import datetime
import decimal
import os
import random
import shutil
import uuid
from dataclasses import dataclass

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import savi_spark as savi
from savi_spark.routing.choice import ROUTES
from tests import naive
from tests.helpers import assert_matches, local
from tests.nightly.jobs import Nightly
from tests.routing.test_running import route_of

pytestmark = pytest.mark.spark
PAIR = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}
ASK = PAIR | {"by": ["g"], "since": "2024-03-03", "filter": "year(valid_to) = 9999"}
NAMES = ["a b", "x/y:z=%é", None]
# Each type of key, in SQL and in Python, for the groups n = 0, 1, 2.
KEYS = {
    "string": ("element_at(array('a b', 'x/y:z=%é', NULL), int(n) + 1)", NAMES.__getitem__),
    "smallint": ("CAST(n - 1 AS SMALLINT)", lambda n: n - 1),
    "date": ("date_add(DATE'2020-01-01', int(n))", lambda n: datetime.date(2020, 1, 1 + n)),
}
TIMES = ("date", "timestamp", "timestamp_ntz")
NUMBERS = ("double", "float", "decimal(6, 4)", "decimal(38, 10)")
OUTCOMES = ("int", "boolean", "tinyint", "double")
PROPERTIES = {
    "mapping": {"columnMapping.mode": "name"},
    "deletion vectors": {"enableDeletionVectors": "true"},
    "widening": {"enableTypeWidening": "true", "feature.timestampNtz": "supported"},
    "v2 checkpoint": {"checkpointPolicy": "v2", "checkpointInterval": "1"},
    "row tracking": {"enableRowTracking": "true"},
    "commit timestamps": {"enableInCommitTimestamps": "true"},
    "change feed": {"enableChangeDataFeed": "true"},
}
FROM_SPARK_4 = {"variant", "widening", "commit timestamps"}
LATE, DAYS = 10, 20


@dataclass(frozen=True)
class Table:
    """`features` may have the PROPERTIES, "variant", "delete", and "case" for files that differ in it."""

    format: str
    key: str
    time: str
    number: str
    outcome: str
    partitions: tuple[str, ...]
    features: tuple[str, ...]
    # Whether workers read the files by themselves, or None where that is not held.
    takes_short_cut: bool | None = None

    def __str__(self):
        return "-".join([self.format, self.key, self.time, self.number, *self.partitions, *self.features])


def drawn(seed):
    draw = random.Random(seed)
    form = draw.choice(["parquet", "delta", "delta"])
    offered = ["variant", "case", *(["delete", *PROPERTIES] if form == "delta" else [])]
    features = tuple(feature for feature in offered if draw.random() < 0.35)
    types = map(draw.choice, (list(KEYS), TIMES, NUMBERS, OUTCOMES))
    return Table(form, *types, tuple(draw.sample(["g", "t"], draw.randrange(2))), features)


TABLES = [
    Table("parquet", "string", "timestamp", "float", "boolean", ("g",), ("case",), True),
    Table("parquet", "smallint", "date", "decimal(38, 10)", "double", ("t",), ("variant", "case")),
    Table(
        *("delta", "date", "timestamp", "decimal(6, 4)", "tinyint", ("g",)),
        ("case", "deletion vectors", "v2 checkpoint", "change feed"),
        True,
    ),
    Table("delta", "string", "timestamp_ntz", "double", "int", (), ("widening", "variant"), False),
    Table(
        *("delta", "smallint", "timestamp", "double", "boolean", ("t",)),
        ("mapping", "deletion vectors", "delete", "variant", "row tracking", "commit timestamps"),
        False,
    ),
    # Some of these files have a deletion vector, and some have none.
    Table("delta", "string", "date", "double", "int", ("t",), ("deletion vectors", "delete"), False),
    *map(drawn, range(*map(int, os.environ.get("SAVI_ROUTES", "0:0").split(":")))),
]


@pytest.fixture(scope="module")
def truth():
    """Sixteenths are exact in every type. A row has expired, or is to be deleted, now and then."""
    draw = random.Random(0)
    rows = [
        (
            n,
            day,
            draw.randrange(1, 16) / 16,
            draw.randrange(1, 16) / 16,
            draw.randrange(2),
            draw.random() < 0.9,
        )
        for day in range(0, DAYS, 2)
        for n in (0, 1, 2) * 2
    ]
    return pl.DataFrame(rows, ["n", "day", "a", "b", "y", "is_current"], orient="row").with_row_index("id")


@contextlib.contextmanager
def configured(spark, **settings):
    before = {key: spark.conf.get(key) for key in settings}
    try:
        for key, value in settings.items():
            spark.conf.set(key, value)
        yield
    finally:
        for key, value in before.items():
            spark.conf.set(key, value)


def in_zone(spark, zone):
    return configured(spark, **{"spark.sql.session.timeZone": zone})


def selected(table, rows, *, is_late):
    """Give the early or the late rows. Under widening, the early ones have narrower types."""
    is_narrow = "widening" in table.features and not is_late
    time = "date" if is_narrow and table.time == "timestamp_ntz" else table.time
    number = {"double": "float", "decimal(38, 10)": "decimal(6, 4)"}.get(table.number) if is_narrow else None
    columns = {
        "g": KEYS[table.key][0],
        "t": f"CAST(date_add(DATE'2024-03-01', int(day)) AS {time})",
        "a": f"CAST(a AS {number or table.number})",
        "B" if is_late and "case" in table.features else "b": "b",
        "y": f"CAST(y AS {table.outcome})",
        "id": "id",
        "valid_to": "IF(is_current, TIMESTAMP'9999-12-31', TIMESTAMP'2024-06-01')",
        "unused": "named_struct('m', map('k', array(a)), 'bytes', X'00')",
    }
    if "variant" in table.features:
        columns["payload"] = "parse_json(IF(y = 1, '[1]', '{\"k\": \"v\"}'))"
    rows = rows.where(f"day {'>=' if is_late else '<'} {LATE}")
    return rows.selectExpr(*(f"{sql} AS {name}" for name, sql in columns.items()))


def write(spark, table, rows, path, name):
    early, late = (selected(table, rows, is_late=is_late) for is_late in (False, True))
    settings = {
        f"delta.{key}": value
        for feature in table.features
        for key, value in PROPERTIES.get(feature, {}).items()
    }
    is_converted = table.format == "delta" and "case" in table.features and "widening" not in table.features
    if table.format == "parquet" or is_converted:
        for part in (early, late):
            part.write.mode("append").partitionBy(*table.partitions).parquet(path)
        columns = ", ".join(f"{field.name} {field.dataType.simpleString()}" for field in early.schema)
        by = f"PARTITIONED BY ({', '.join(table.partitions)})" if table.partitions else ""
        spark.sql(f"CREATE TABLE {name} ({columns}) USING parquet {by} LOCATION '{path}'")
        if table.partitions:
            spark.catalog.recoverPartitions(name)
        if is_converted:
            spark.sql(f"CONVERT TO DELTA {name}")
        if settings:
            pairs = ", ".join(f"'{key}' = '{value}'" for key, value in settings.items())
            spark.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ({pairs})")
    else:
        writer = early.write.format("delta").partitionBy(*table.partitions)
        writer.options(path=path, **settings).saveAsTable(name)
        late.write.format("delta").mode("append").option("mergeSchema", "true").saveAsTable(name)
    if "delete" in table.features:
        spark.sql(f"DELETE FROM {name} WHERE id % 7 = 0")


def right_answer(table, truth):
    rows = truth.filter("is_current", pl.col("day") >= 2)
    rows = rows.filter(pl.col("id") % 7 != 0) if "delete" in table.features else rows
    rows = rows.with_columns(g=pl.Series([KEYS[table.key][1](n) for n in rows["n"]]), t="day")
    return naive.compare(rows, **PAIR, by=["g"])["comparisons"]


@pytest.mark.parametrize("table", TABLES, ids=str)
def test_every_route_gives_the_right_answer(table, spark, truth, force, tmp_path):
    if spark.version.startswith("3.") and FROM_SPARK_4 & set(table.features):
        pytest.skip("This table needs Spark 4.")
    truth.write_parquet(tmp_path / "truth.parquet")
    path, name = str(tmp_path / "table"), f"routes_{uuid.uuid4().hex}"
    expected = right_answer(table, truth)

    def check(source, **options):
        with savi.compare(source, **ASK, **options) as result:
            times = pl.col("first_time", "last_time").cast(pl.Datetime("us"))
            as_days = (times - datetime.datetime(2024, 3, 1)).dt.total_seconds() / 86_400
            assert_matches(local(result.comparisons).with_columns(as_days), expected)
            return route_of(result)

    with in_zone(spark, "UTC"):
        write(spark, table, spark.read.parquet(str(tmp_path / "truth.parquet")), path, name)
        frame = spark.table(name)
        check(frame if table.format == "delta" else spark.read.schema(frame.schema).parquet(path))
        check(name, engine="spark")
        takes_files = check(path, engine="spark").startswith("files/")
        assert table.takes_short_cut in (None, takes_files)
        if takes_files:
            force(*ROUTES)
            check(path, engine="spark")
    spark.sql(f"DROP TABLE {name}")
    try:
        check(path)
    except savi.InputError as error:
        assert "widening" in table.features and {"mapping", "deletion vectors"} & set(table.features), error
        assert "--engine spark" in str(error)
    else:
        if "variant" in table.features:
            with pytest.raises(savi.InputError, match=r"Column 'payload' has the type .* Convert it"):
                savi.compare(path, **PAIR, by="payload", filter="payload IS NOT NULL")


def days(spark, first, last, **columns):
    columns = {"t": "id", "y": "id % 2", "a": "0.25D", "b": "0.5D"} | columns
    return spark.range(first, last, numPartitions=1).selectExpr(
        *(f"{sql} AS {name}" for name, sql in columns.items())
    )


def rows_and_notes(source, **options):
    with savi.compare(source, **PAIR | options) as result:
        return local(result.comparisons)["rows"].to_list(), "\n".join(result.notes)


def test_timestamp_folders_follow_the_sessions_zone(spark, tmp_path):
    job = Nightly(tmp_path, by=[], lag=1, since="2024-03-06", **PAIR)
    hours = "timestampadd(HOUR, int(id) * 7, TIMESTAMP'2024-03-05 00:00:00')"
    with in_zone(spark, "America/New_York"):
        days(spark, 0, 6, t=hours).write.partitionBy("t").parquet(str(job.source))
        # 21:00 in New York is on the next day in UTC. Polars has no session, and keeps to UTC.
        job.run()
        assert savi.load(job.output).comparisons["rows"].item() == 2
        assert "another zone" in job.run(engine="spark").reason
        assert savi.load(job.output).comparisons["rows"].item() == 3


def test_a_streaming_sinks_orphan_is_left_out(spark, force, tmp_path):
    source, sink = tmp_path / "source", tmp_path / "sink"
    for first in (0, 10, 20):
        days(spark, first, first + 10).write.mode("append").parquet(str(source))
    stream = spark.readStream.schema(days(spark, 0, 1).schema).option("maxFilesPerTrigger", 1)
    with configured(spark, **{"spark.sql.streaming.fileSink.log.compactInterval": "2"}):
        writer = stream.parquet(str(source)).writeStream.option("checkpointLocation", str(tmp_path / "marks"))
        writer.trigger(availableNow=True).start(str(sink)).awaitTermination()
    assert (sink / "_spark_metadata/1.compact").exists()
    shutil.copy(next(source.glob("*.parquet")), sink / "part-00000-orphan.parquet")
    force(*ROUTES)
    for engine in ("polars", "spark"):
        rows, notes = rows_and_notes(sink, engine=engine)
        assert rows == [spark.read.parquet(str(sink)).count()] == [30]
        assert "part-00000-orphan.parquet" in notes


def test_a_key_with_a_collation_gets_a_warning(spark, tmp_path):
    if spark.version.startswith("3."):
        pytest.skip("Collations need Spark 4.")
    job, name = Nightly(tmp_path, by=["g"], lag=1, **PAIR), f"collated_{uuid.uuid4().hex}"
    frame = days(spark, 0, 20, g="IF(id % 4 < 2, 'Oslo', 'OSLO') COLLATE UTF8_LCASE")
    frame.write.option("path", str(job.source)).saveAsTable(name)
    warning = "Warning: column 'g' has the collation UTF8_LCASE"
    for source, engine in ((frame, None), (name, "spark"), (job.source, "polars")):
        rows, notes = rows_and_notes(source, by="g", engine=engine)
        assert rows == [10, 10] and warning in notes
    rows, notes = rows_and_notes(job.source, by="town", derive={"town": "lower(`g`)"})
    assert rows == [20] and "collation" not in notes
    job.run()
    days(spark, 20, 24, g="'Oslo' COLLATE UTF8_LCASE").write.mode("append").parquet(str(job.source))
    assert warning in "".join(job.run().notes)
    spark.sql(f"DROP TABLE {name}")


def test_spark_reads_legacy_dates_itself_and_passes_over_a_wide_decimal(spark, tmp_path):
    with configured(spark, **{"spark.sql.parquet.datetimeRebaseModeInWrite": "LEGACY"}):
        days(spark, 0, 10, born="DATE'1000-01-01'").write.mode("append").parquet(str(tmp_path))
    early = {"filter": "born = DATE'1000-01-01'"}
    assert "column 'born' has very early dates" in rows_and_notes(tmp_path, filter="year(born) < 2000")[1]
    assert "early dates" not in rows_and_notes(tmp_path)[1]
    more = pq.read_table(next(tmp_path.glob("*.parquet"))).drop_columns(["born"]).replace_schema_metadata()
    wide = pa.array([decimal.Decimal(1)] * 10, pa.decimal256(50, 2))
    pq.write_table(more.append_column("wide", wide), tmp_path / "wide.parquet")
    with savi.compare(tmp_path, **PAIR | early, engine="spark") as result:
        assert local(result.comparisons)["rows"].to_list() == [10]
        assert not route_of(result).startswith("files/")
