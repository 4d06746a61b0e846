"""Nights on catalog tables, whose files are out of bounds: what they cost, and what they notice."""

import dataclasses
import uuid

import polars as pl
import pytest

import savi_spark as savi
from savi_spark import engines
from savi_spark.engines.storage import Comments, Write
from savi_spark.nightly import state
from savi_spark.nightly.table_checks import Repairs
from savi_spark.routing.choice import ROUTES
from savi_spark.spec.options import Spec
from savi_spark.store import comments
from savi_spark.store.output import Output
from tests import naive
from tests.helpers import OPTIONS, assert_matches, assert_same, stored
from tests.nightly.test_nightly import DATA, days

pytestmark = pytest.mark.spark
ROWS = DATA.drop_nulls("site").select("day", "site", "lead", "y", "a", "b", "c")


@pytest.fixture(autouse=True)
def as_in_production(spark, force, monkeypatch):
    """Small folds stay on the driver, and no log can be read by path."""
    from savi_spark.engines.spark.storage import SparkStorage

    def refuse(*arguments):
        raise PermissionError("the path lies within managed storage")

    force(*ROUTES)
    monkeypatch.setattr(SparkStorage, "read_texts", refuse)


class Catalog:
    """A schema with a source, and a job that reads it."""

    def __init__(self, spark, folder):
        self.spark, self.folder, self.schema = spark, folder, f"s{uuid.uuid4().hex}"
        self.source, self.output = f"{self.schema}.archive", folder / "out"
        spark.sql(f"CREATE SCHEMA {self.schema} LOCATION '{folder}/schema'")

    def sql(self, statement):
        return self.spark.sql(statement.replace("$", self.schema))

    def append(self, rows):
        rows.write_parquet(path := self.folder / f"{uuid.uuid4().hex}.parquet")
        self.spark.read.parquet(str(path)).write.format("delta").mode("append").saveAsTable(self.source)

    def night(self, **more):
        return savi.run(source=self.source, output=self.output, engine="spark", settle=3, **OPTIONS | more)

    def counted_night(self):
        context = self.spark.sparkContext
        context.setJobGroup(group := uuid.uuid4().hex, "a night")
        run = self.night()
        context.setLocalProperty("spark.jobGroup.id", None)
        return run, len(context.statusTracker().getJobIdsForGroup(group))

    def check(self, rows):
        assert_same(stored(self.output, "comparisons"), savi.compare(rows, **OPTIONS).comparisons)


@pytest.fixture
def catalog(spark, tmp_path):
    yield (catalog := Catalog(spark, tmp_path))
    catalog.sql("DROP SCHEMA $ CASCADE")


def test_nights_take_few_jobs_keep_comments_and_notice_tables_that_are_not_theirs(catalog, spark):
    catalog.output = catalog.schema
    catalog.append(days(0, 10, ROWS))
    catalog.night()
    catalog.sql("COMMENT ON TABLE $.comparisons IS 'my table'")
    catalog.sql("ALTER TABLE $.comparisons ALTER COLUMN advantage COMMENT 'my column'")
    catalog.sql("ALTER TABLE $.comparisons SET TBLPROPERTIES (team = 'mine')")
    catalog.append(days(10, 11, ROWS))
    run, jobs = catalog.counted_night()
    assert (run.outcome, run.reason, run.rows_read, run.new_discoveries) == ("success", None, 4 * 5, 0)
    assert jobs <= 45
    run, jobs = catalog.counted_night()
    assert run.outcome == "unchanged"
    assert jobs <= 8

    right = savi.compare(days(0, 11, ROWS), **OPTIONS).comparisons
    assert_same(catalog.sql("SELECT * FROM $.comparisons").drop("run_id"), right)
    for table in spark.catalog.listTables(catalog.schema):
        if table.name != "archive" and not table.isTemporary:
            fields = spark.table(f"{catalog.schema}.{table.name}").schema
            assert table.description and all(field.metadata["comment"] for field in fields), table.name
    main = spark.table(f"{catalog.schema}.comparisons").schema
    assert (main["advantage"].metadata["comment"], main["site"].metadata["comment"]) == (
        "my column",
        comments.KEY,
    )
    assert spark.catalog.getTable(f"{catalog.schema}.comparisons").description == "my table"
    assert catalog.sql("SHOW TBLPROPERTIES $.comparisons ('team')").collect()[0].value == "mine"

    output = Output(engines.choose(None, engine="spark"), catalog.schema)

    def repairs():
        existing = output.claim("comparisons", nightly=True)
        return Repairs(output, existing, Spec.of(OPTIONS, ()), record)

    record = state.load(output, output.open("state")).record
    catalog.sql("RESTORE $.overall VERSION AS OF 0")
    assert "not those of the state's run" in repairs().before_an_idle_night()
    catalog.sql("RESTORE $.overall VERSION AS OF 1")
    assert repairs().before_an_idle_night() is None
    catalog.sql("DELETE FROM $.comparisons")
    assert "not those of the state's run" in repairs().before_an_idle_night()
    catalog.sql("DELETE FROM $.runs")
    assert "unfinished" in repairs().before_any_night()

    # A rival that started from the same state has the same number, and must see that it has lost.
    rival = dataclasses.replace(record, run_id="rival")
    groups = output.engine.small_frame(pl.DataFrame({"room": [1]}))
    with pytest.raises(savi.ConcurrentRunError):
        state.commit(output, groups, rival, record.origin + output.open("state").version() + 1)


def test_a_night_on_the_driver_is_right_and_saves_jobs(catalog, force):
    catalog.append(days(0, 10, ROWS))
    catalog.night()
    jobs = []
    for day, route in enumerate(("rows/driver", "rows/shuffle"), 10):
        catalog.append(days(day, day + 1, ROWS))
        force(route)
        run, count = catalog.counted_night()
        jobs.append(count)
        assert (run.route, run.groups_updated) == (route, 4)
        right = naive.compare(days(0, day + 1, ROWS), **OPTIONS)["comparisons"]
        assert_matches(stored(catalog.output, "comparisons"), right)
    assert jobs[0] + 3 <= jobs[1], jobs


def test_a_weekly_load_needs_no_time_travel_and_a_harmless_commit_is_no_change(catalog, spark):
    catalog.append(days(0, 30, ROWS))
    catalog.sql("ALTER TABLE $.archive SET TBLPROPERTIES (delta.deletedFileRetentionDuration = '0 seconds')")
    catalog.night()
    catalog.sql("ALTER TABLE $.archive ALTER COLUMN a COMMENT 'a model'")
    catalog.sql("COMMENT ON TABLE $.archive IS 'forecasts'")
    assert catalog.night().outcome == "unchanged"

    late = days(2, 3, ROWS).head(1).with_columns(a=0.5)
    catalog.append(days(30, 37, ROWS))
    if not spark.version.startswith("3."):
        with pytest.raises(Exception, match="RETENTION"):
            catalog.sql("SELECT * FROM $.archive VERSION AS OF 1").collect()
    run = catalog.night()
    assert (run.groups_updated, run.groups_recomputed, run.reason) == (4, 0, None)
    catalog.append(late)
    assert catalog.night().groups_recomputed == 1
    catalog.check(pl.concat([days(0, 37, ROWS), late]))


def test_a_table_that_gains_a_row_filter_is_read_as_a_view(catalog, monkeypatch):
    from pyspark.errors import AnalysisException

    from savi_spark.engines.spark import delta

    catalog.append(days(0, 30, ROWS))
    catalog.night()
    plain, shown = delta._read, "site = 'north'"

    def filtered(spark, location, is_in_catalog, options):
        if location != catalog.source:
            return plain(spark, location, is_in_catalog, options)
        if options:
            raise AnalysisException("[ROW_LEVEL_SECURITY_FEATURE_NOT_SUPPORTED.TIME_TRAVEL]")
        return plain(spark, location, is_in_catalog, options).where(shown)

    monkeypatch.setattr(delta, "_read", filtered)
    run = catalog.night()  # No commit tells of the filter.
    assert (run.groups, "trust_settled" in run.notes[0]) == (2, True)
    catalog.check(days(0, 30, ROWS).filter(site="north"))


def test_a_table_without_a_detail_is_not_followed_by_version(catalog, monkeypatch):
    from pyspark.errors import AnalysisException

    from savi_spark.engines.spark import delta

    catalog.sql("CREATE TABLE $.archive (day DATE) USING delta")
    describe = delta._Table._describe

    def as_a_materialized_view(self, what, *more):
        if what == "DETAIL":
            raise AnalysisException("[EXPECT_TABLE_NOT_VIEW.NO_ALTERNATIVE]")
        return describe(self, what, *more)

    monkeypatch.setattr(delta._Table, "_describe", as_a_materialized_view)
    table = delta.open_table(catalog.spark, catalog.source, True, {})
    assert (table.is_traceable(), table.read().columns) == (False, ["day"])


def test_a_table_that_is_only_added_to_gains_comments(catalog, spark):
    catalog.sql("CREATE TABLE $.log (mine INT COMMENT 'my column', `a.b` INT) USING delta")
    ours = Comments("it's ours", dict.fromkeys(["mine", "a.b", "new"], "a\\b's"))
    rows, name = spark.sql("SELECT 1 AS mine, 2 AS `a.b`, 3 AS new"), f"{catalog.schema}.log"
    storage = engines.choose(None, engine="spark").storage
    storage.write_delta(rows, name, Write(1, "append", comments=ours), catalog=True)
    assert [field.metadata["comment"] for field in spark.table(name).schema] == [
        "my column",
        "a\\b's",
        "a\\b's",
    ]
    assert spark.catalog.getTable(name).description == "it's ours"


def test_a_name_with_a_hyphen_is_no_folder_unless_it_exists(spark, tmp_path, monkeypatch):
    from savi_spark.engines.spark.locations import as_typed_in_sql, is_catalog_name

    monkeypatch.chdir(tmp_path)
    for name in ("dev-main.results", "dev_main.results", "`dev-main`.results"):
        with pytest.raises(savi.InputError, match="There is no schema"):
            is_catalog_name(spark, name, schema=True)
    (tmp_path / "dev-main.results").mkdir()
    for name in ("dev-main.results", "./dev-main.other", "my-results", "results-v1.2"):
        assert not is_catalog_name(spark, name, schema=True)
    spark.range(1).createOrReplaceTempView("`my-archive`")
    assert is_catalog_name(spark, "my-archive", schema=False)
    spark.catalog.dropTempView("my-archive")
    assert as_typed_in_sql("dev-main.`a-b`.archive") == "`dev-main`.`a-b`.archive"
