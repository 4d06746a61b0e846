"""Parquet and Arrow data as other programs leave it: odd types, odd spellings, and files of failed writes."""

import datetime
import decimal
import json
import os

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

import savi_spark as savi
from savi_spark.engines.file_sets import ParquetFiles
from savi_spark.engines.polars import parquet
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.formats.listing import find_files
from savi_spark.sources.formats.parquet import can_vouch_for
from savi_spark.support.locations import absolute, child
from savi_spark.support.zones import instant_of
from tests.helpers import local, savi_command
from tests.nightly.jobs import Nightly

PAIR = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}


def rows(first=0, last=20):
    times = range(first, last)
    return pl.DataFrame({"t": times, "y": [time % 2 for time in times], "a": 0.25, "b": 0.5})


def rows_used(source, **options):
    with savi.compare(source, **PAIR | options) as result:
        found = local(result.comparisons).row(0, named=True)
    assert (found["loss_a"], found["loss_b"]) == pytest.approx((0.3125, 0.25))
    return found["rows"]


def test_a_column_in_any_case_in_any_file_is_found(tmp_path):
    random = np.random.default_rng(0)
    for index in range(12):
        part = rows(10 * index, 10 * index + 10)
        upper = {name: name.upper() for name in part.columns if 0 < index < 11 and random.random() < 0.4}
        part.rename(upper).write_parquet(tmp_path / f"{index}.parquet")
    assert rows_used(tmp_path) == 120
    assert rows_used(tmp_path, filter="t >= 50 AND b > 0") == 70


def test_a_night_finds_a_respelled_column_and_notices_when_it_is_another(tmp_path):
    job = Nightly(tmp_path, by=[], lag=1, **PAIR)
    job.source.mkdir()
    rows().write_parquet(job.source / "0.parquet")
    job.run()
    rows(20, 40).rename({"b": "B"}).write_parquet(job.source / "1.parquet")
    assert job.run().outcome != "rebuilt"
    assert savi.load(job.output).comparisons["rows"].item() == 40
    rows(40, 60).with_columns(B=0.9).write_parquet(job.source / "2.parquet")
    job.run()
    assert savi.load(job.output).comparisons["rows"].item() == rows_used(job.source) == 40


def test_only_a_new_schema_is_parsed(tmp_path, monkeypatch):
    parsed, parse = [], parquet._parsed
    monkeypatch.setattr(parquet, "_parsed", lambda *given: parsed.append(given) or parse(*given))
    for index in range(30):
        rows(1000 * index, 1000 * index + 20 * index + 2).write_parquet(tmp_path / f"{index}.parquet")
    assert rows_used(tmp_path) == 8760
    assert len(parsed) <= 3


@pytest.mark.parametrize("form", ["parquet", "arrow", "table", "stream"])
def test_a_wide_decimal_matters_only_if_it_is_used(form, tmp_path):
    wide = pa.array([decimal.Decimal(1)] * 20, pa.decimal256(50, 2))
    table = rows().drop("b").to_arrow().append_column("wide", wide)
    table = table.append_column("nested", pa.StructArray.from_arrays([wide], ["inner"]))
    table = table.append_column("b", pa.array([decimal.Decimal("0.5")] * 20, pa.decimal256(10, 2)))

    def source():
        if form in ("table", "stream"):
            return table if form == "table" else table.to_reader()
        (pq.write_table if form == "parquet" else feather.write_feather)(table, tmp_path / f"a.{form}")
        return tmp_path / f"a.{form}"

    assert rows_used(source()) == 20
    for options in ({"weight": "wide"}, {"filter": "wide IS NULL"}):
        with pytest.raises(savi.InputError, match=r"'wide'.* decimal256\(50, 2\).* Cast it to a double"):
            rows_used(source(), **options)
    if form in ("parquet", "arrow"):
        assert 'outcome = "y"' in savi_command("init", source()).out


def test_far_int96_times_beside_other_timestamps(tmp_path):
    ends = [datetime.datetime(9999, 12, 31), datetime.datetime(1, 1, 1), datetime.datetime(9999, 12, 31)]
    for index, (end, unit) in enumerate(zip(ends, ["us", "us", "ms"], strict=True)):
        column = pa.array([end] * 20, pa.timestamp(unit, "UTC"))
        table = rows(20 * index, 20 * index + 20).to_arrow().append_column("end", column)
        path = tmp_path / f"{index}.parquet"
        pq.write_table(table, path, use_deprecated_int96_timestamps=unit == "us", store_schema=False)
    assert rows_used(tmp_path, filter="year(`end`) = 9999") == 40
    assert rows_used(tmp_path, filter="`end` < '2000-01-01'") == 20


@pytest.mark.parametrize(
    ("stored", "by_spark", "is_alike"),
    [
        (pa.int32(), pa.int64(), True),
        (pa.float32(), pa.float64(), True),
        (pa.timestamp("ms"), pa.timestamp("us", "UTC"), True),
        (pa.list_(pa.float32()), pa.list_(pa.float32()), True),
        (pa.float64(), pa.float32(), False),
        (pa.float64(), pa.int64(), False),
        (pa.binary(), pa.string(), False),
        (pa.duration("s"), pa.int64(), False),
        (pa.date32(), pa.timestamp("us"), False),
    ],
)
def test_workers_read_only_the_types_that_they_read_like_spark(stored, by_spark, is_alike, tmp_path):
    pq.write_table(pa.table({"X": pa.nulls(1, stored)}), path := str(tmp_path / "a.parquet"))
    files = ParquetFiles(str(tmp_path), [path], [1], pa.schema([]), ["x"])
    assert can_vouch_for(files, pa.schema([("x", by_spark)])) == is_alike


def log_batch(folder, name, *files):
    entries = (json.dumps({"path": f"file:///elsewhere/g=1/{name}", "action": "add"}) for name in files)
    (folder / "_spark_metadata").mkdir(exist_ok=True)
    (folder / "_spark_metadata" / name).write_text("\n".join(["v1", *entries]))


def write_parts(folder, names):
    folder.mkdir(parents=True)
    for index, name in enumerate(names):
        rows(20 * index, 20 * index + 20).write_parquet(folder / name)


def test_a_sink_is_read_by_its_log(tmp_path):
    job = Nightly(tmp_path, by=[], lag=1, **PAIR)
    names = [f"part-{index}.parquet" for index in range(5)]
    write_parts(job.source / "g=1", names)
    log_batch(job.source, "8", names[0], names[1])
    log_batch(job.source, "9.compact", names[1])  # The first file has passed the sink's retention.
    log_batch(job.source, "10", names[2])
    log_batch(job.source, ".11.tmp", names[3])
    for source in (job.source, job.source / "g=1", job.source / "*/*.parquet", tmp_path):
        assert rows_used(source) == 40
    assert rows_used(job.source / "g=1" / names[4]) == 20
    note = "Left out: 3 files that the folder's writer never committed"
    assert note in "".join(savi.compare(job.source, **PAIR).notes)
    assert f"# {note}" in savi_command("init", job.source).out
    assert note in "".join(job.run().notes)
    log_batch(job.source, "11", names[3])
    assert "Left out: 2 files" in "".join(job.run().notes)
    assert savi.load(job.output).comparisons["rows"].item() == 60

    log_batch(job.source, "13", names[4])
    with pytest.raises(savi.InputError, match="_spark_metadata/12 is missing"):
        rows_used(job.source)
    (job.source / "_spark_metadata/12").write_text("v1\n{")
    with pytest.raises(savi.InputError, match="_spark_metadata/12 is damaged"):
        rows_used(job.source)


def test_databricks_markers_say_which_files_count(tmp_path):
    writes = {"replaced": 1, "committed": 2, "retried": 2, "started": 3, "committing": 4, "unmarked": 5}
    names = {case: f"part-00000-tid-{write}-{case}-c000.parquet" for case, write in writes.items()}
    write_parts(folder := tmp_path / "g=1", names.values())
    for marker in ("_started_2", "_started_3", "_started_4", "_committed_4"):
        (folder / marker).touch()
    (folder / "_committed_1").write_text(json.dumps({"added": [names["replaced"]], "removed": []}))
    overwrite = {"added": [names["committed"]], "removed": [names["replaced"]]}
    (folder / "_committed_2").write_text(json.dumps(overwrite))
    listed = find_files(PolarsEngine({}), str(tmp_path)).files
    assert [os.path.basename(file.path) for file in listed] == [names["committed"], names["unmarked"]]
    assert rows_used(tmp_path) == 40
    with pytest.raises(savi.InputError, match="only files that their writer never committed"):
        rows_used(folder / "*-tid-3-*")


@pytest.mark.parametrize(
    ("text", "zone", "in_utc"),
    [
        ("2024-03-10 02:30:00", "America/New_York", "2024-03-10 07:30"),
        ("2024-11-03 01:30:00", "America/New_York", "2024-11-03 05:30"),
        ("2024-01-01 00:00:00", "GMT-3:30", "2024-01-01 03:30"),
        ("2024-01-01 09:00:00", "+08:00", "2024-01-01 01:00"),
        ("2024-01-01T09:00:00.000000Z", "Asia/Tokyo", "2024-01-01 09:00"),
    ],
)
def test_a_wall_clock_is_placed_as_spark_places_it(text, zone, in_utc):
    assert instant_of(text, zone).timestamp() == datetime.datetime.fromisoformat(in_utc + "Z").timestamp()


@pytest.mark.spark
def test_a_cluster_is_given_the_scheme_that_the_user_gave(tmp_path):
    from savi_spark.engines.spark.locations import file_urls, url
    from savi_spark.nightly.job import jobs_of

    cluster = type("Session", (), {"__module__": "pyspark.sql.connect.session"})()
    write_parts(tmp_path / "g=1", ["a.parquet"])
    for scheme in ("file:", ""):
        (job,) = jobs_of(
            None, {"source": f"{scheme}{tmp_path}/*/*.parquet", "output": f"{scheme}/out", **PAIR}
        )
        listing = find_files(PolarsEngine({}), absolute(job.path(job.source)))
        assert url(cluster, listing.root) == f"{scheme}{tmp_path}"
        assert file_urls(cluster, [listing.files[0].path]) == [f"{scheme}{tmp_path}/g=1/a.parquet"]
        table = child(absolute(job.path(job.output)), "state")
        assert (url(cluster, table), json.dumps(table)) == (f"{scheme}/out/state", '"/out/state"')
