"""Every table and column has a comment, and those of users stay."""

from pathlib import Path

import deltalake
import polars as pl
import pyarrow as pa
import pytest

import savi_spark as savi
from savi_spark import engines
from savi_spark.engines.storage import Comments, Write
from savi_spark.store import comments
from tests.helpers import OPTIONS, archive
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import days
from tests.released.test_releases import unpacked
from tools import tables

DATA = archive(days=30)


def comments_at(path):
    """The table's comment, and those of its columns."""
    table = deltalake.DeltaTable(path)
    assert (table.protocol().min_reader_version, table.protocol().min_writer_version) == (1, 2)
    return table.metadata().description, {
        own.name: own.metadata.get("comment") for own in table.schema().fields
    }


def test_the_manual_has_every_comment():
    page = tables.TARGET.read_text()
    assert page == tables.text(), "Run `make tables`."
    listed = {(own["kind"], name) for own in tables.BLOCK.finditer(page) for name in own["tables"].split()}
    assert listed >= {(kind, name) for kind, own in comments.OF_KIND.items() for name in own}
    assert {name for _, name in listed} >= set(comments.OF_EVERY_KIND)


def test_what_is_written_is_just_what_is_described(tmp_path):
    job = {"source": DATA, "paths": True, "bad_rows": "skip"} | OPTIONS
    savi.run(**job, output=tmp_path / "comparisons", champion="a", classical=True, skill=True, margin=0.1)
    savi.run(**job, output=tmp_path, calibration={"honest": {"features": ["u"]}})
    (tmp_path / "honest").rename(tmp_path / "calibration")
    abstaining = DATA.with_columns(p=0.0, q=0.0, r=0.2, s=0.2)
    ready = {"abstention_columns": ["p", "q"], "loss_columns": ["r", "s"]}
    result = savi.counterfactual(abstaining, forecasts=["a", "b"], outcome="y", by="site", **ready)
    result.write(tmp_path / "counterfactual")
    general = {"site": comments.KEY, "lead": comments.KEY, "k0": comments.KEY, "k1": comments.KEY}
    general |= {"day": comments.TIME, "run_id": comments.WRITER}
    for kind, own in comments.OF_KIND.items():
        written = {path.name: comments_at(path) for path in (tmp_path / kind).iterdir()}
        assert set(written) >= set(own)
        for name, (on_table, on_columns) in written.items():
            description = (comments.OF_EVERY_KIND | own)[name]
            described = {}
            for pattern, text in description.columns.items():
                described |= comments.spelled_out(pattern, text)
            assert on_table == description.table
            assert on_columns == {key: general[key] for key in general if key in on_columns} | described
    assert "model_b is better" in comments_at(tmp_path / "comparisons/comparisons")[1]["e_b"]


def test_a_users_words_outlast_a_night_a_rebuild_and_a_new_schema(tmp_path):
    job = Nightly(tmp_path, paths=True)
    job.append(days(0, 30))
    job.run()
    columns = {"comparisons": "site", "paths": "run_id", "runs": "notes", "history": "after", "state": "head"}
    for name, column in columns.items():
        table = deltalake.DeltaTable(job.output / name)
        table.alter.set_table_description("my table")
        table.alter.set_column_metadata(column, {"comment": "my column"})
        table.alter.set_table_properties({"team": "mine"}, raise_if_not_exists=False)
    before = job.versions(*columns)
    job.append(days(30, 90))
    assert job.check(job.run()).reason is None
    assert job.versions(*columns) == {name: version + 1 for name, version in before.items()}
    deltalake.DeltaTable(job.output / "runs").alter.set_column_metadata("reason", {"comment": ""})
    job.run(rebuild=True, skill=True, by=["site", "lead", "copy"])
    for name, column in columns.items():
        on_table, on_columns = comments_at(job.output / name)
        assert (on_table, on_columns[column], all(on_columns.values())) == ("my table", "my column", True)
        assert deltalake.DeltaTable(job.output / name).metadata().configuration == {"team": "mine"}


def test_the_tables_of_the_first_release_gain_comments(tmp_path):
    path = Path(__file__).parents[1] / "released/3170a36/stored.zip"
    job = Nightly(unpacked(path, "job average by auto", tmp_path))
    assert comments_at(job.output / "runs")[0] is None
    job.append(pl.read_parquet(job.folder / "tonight.parquet"))
    assert savi.run(job.folder / "job.toml").reason is None
    for table in job.output.iterdir():
        on_table, on_columns = comments_at(table)
        assert on_table and all(on_columns.values()), table.name


@pytest.mark.parametrize("key", ["a.b", "a b"])
def test_each_engine_fills_in_only_what_has_no_comment(key, engine, request, tmp_path):
    inner = pa.struct([pa.field("day", pa.int64(), metadata={"comment": "my field"})])
    schema = pa.schema([(key, pa.int64()), pa.field("first", inner, metadata={"comment": "my column"})])
    rows = pa.table([[1, 2], [{"day": 1}, None]], schema=schema)
    deltalake.write_deltalake(tmp_path, rows)
    ours = Comments("it's ours", dict.fromkeys([key, "first", "new"], "ours"))
    storage, frame = engines.choose(None, engine="polars").storage, pl.LazyFrame(rows).with_columns(new=1)
    if engine == "spark":
        spark = request.getfixturevalue("spark")
        storage = engines.choose(None, engine="spark").storage
        frame = spark.sql(
            f"SELECT id `{key}`, IF(id = 1, named_struct('day', id), NULL) first, 1 new FROM range(1, 3)"
        )
    storage.write_delta(frame, str(tmp_path), Write(1, comments=ours))
    assert comments_at(tmp_path) == ("it's ours", {key: "ours", "first": "my column", "new": "ours"})
    assert deltalake.DeltaTable(tmp_path).schema().fields[1].type.fields[0].metadata == {
        "comment": "my field"
    }
    assert pl.read_delta(str(tmp_path)).sort(key)["first"].to_list() == [{"day": 1}, None]
