"""Tables that are reached by name alone, as in Unity Catalog, and a default file system that is elsewhere."""

import datetime
from types import SimpleNamespace

import polars as pl
import pyarrow as pa
import pytest

from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.storage import Commit, DeltaDetail
from savi_spark.nightly.changes.delta_history import (
    FEED_PROPERTY,
    DeltaLog,
    Load,
    advice_to_set,
    loads_in,
    only_adds,
)
from savi_spark.support.locations import absolute
from tests.helpers import OPTIONS
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import DATA


@pytest.mark.parametrize(
    ("operation", "parameters", "metrics", "expected"),
    [
        ("WRITE", {"mode": "Append"}, {}, True),
        ("WRITE", {"mode": "Overwrite"}, {}, False),
        ("STREAMING UPDATE", {"outputMode": "Complete"}, {}, False),
        ("MERGE", {}, {"numTargetRowsUpdated": "0", "numTargetRowsDeleted": "0"}, True),
        ("MERGE", {}, {"numTargetRowsUpdated": "2", "numTargetRowsDeleted": "0"}, False),
        ("DELETE", {}, {}, False),
        ("OPTIMIZE", {}, {}, True),
        ("DROP COLUMNS", {"columns": '["note"]'}, {}, True),
        ("DROP COLUMNS", {"columns": '["Rain"]'}, {}, False),
        ("CHANGE COLUMN", {"column": '{"name":"rain","metadata":{"comment":"x"}}'}, {}, True),
        ("RENAME COLUMN", {"oldColumnPath": "rain"}, {}, False),
        ("ROW TRACKING BACKFILL", {}, {}, True),
        ("REORG", {}, {}, True),
        ("DLT SETUP", {}, {}, True),
        ("DLT REFRESH", {}, {}, False),
        ("RESTORE", {}, {}, False),
        ("SOMETHING NEW", {}, {}, False),
    ],
)
def test_what_a_history_proves(operation, parameters, metrics, expected):
    assert only_adds(Commit(1, 0, operation, parameters, metrics), ["rain", "day"]) == expected


def test_a_compaction_ends_a_load():
    history = [
        ("WRITE", {"numOutputRows": "100"}),
        ("OPTIMIZE", {}),
        ("WRITE", {"numOutputRows": "3"}),
        ("CHANGE COLUMN", {}),
        ("MERGE", {"numTargetRowsInserted": "4", "numOutputRows": "9"}),
        ("REORG", {}),
        ("WRITE", {"num_added_rows": "5"}),
        ("WRITE", {}),
    ]
    read, *commits = (Commit(at, at * 10_000, name, {}, own) for at, (name, own) in enumerate(history))
    assert loads_in(read, commits[:-1]) == [Load(4, 15_000, 7), Load(6, 55_000, 5)]
    assert loads_in(read, commits) is None


def test_the_log_counts_what_a_writer_has_not(tmp_path):
    for rows in (DATA[:5], DATA[5:12]):
        rows.write_delta(tmp_path, mode="append")
    log = DeltaLog(PolarsEngine({}), DeltaDetail("id", str(tmp_path), [], {}), pa.schema([]))
    assert (log.rows_added(0), log.rows_added(1)) == (5, 7)


@pytest.mark.parametrize(
    ("properties", "operation", "is_streaming"),
    [({}, "WRITE", False), ({"pipelines.pipelineId": "1"}, "MERGE", True), ({}, "DLT SETUP", True)],
)
def test_a_streaming_table_is_not_advised_to_alter_itself(properties, operation, is_streaming):
    table = SimpleNamespace(
        catalog_name="main.weather.archive",
        detail=lambda: DeltaDetail("id", "root", [], properties),
        latest_commits=lambda: [Commit(1, 0, operation, {}, {})],
    )
    advice = advice_to_set(table, FEED_PROPERTY, "true")
    assert "TBLPROPERTIES (delta.enableChangeDataFeed = true)" in advice
    assert ("ALTER TABLE" not in advice, "table_properties=" in advice) == (is_streaming, is_streaming)


def test_a_comment_does_not_rebuild_a_table_that_is_followed_as_a_whole(tmp_path):
    rows = DATA.filter(site="north", lead=1).select(
        "y", "a", "b", unique_id="site", ds="day", cutoff=pl.col("day") - datetime.timedelta(days=1)
    )
    job = Nightly(tmp_path, **dict.fromkeys(OPTIONS), layout="nixtla")
    job.append(rows[:40])
    job.append(rows[40:60])
    job.run()
    job.table.alter.set_column_metadata("a", {"comment": "a model"})
    job.table.optimize.compact()
    assert job.run().outcome == "unchanged"
    job.append(rows[60:])
    assert job.check(job.run()).outcome == "success"


def test_a_volume_has_one_spelling():
    assert absolute("dbfs:/Volumes/main/weather/a.parquet") == "/Volumes/main/weather/a.parquet"
