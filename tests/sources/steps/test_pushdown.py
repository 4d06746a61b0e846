"""Simple conditions reach the scan, and change no result."""

import itertools
import random

import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources import archive as archives
from savi_spark.sources.decode import decode
from savi_spark.sources.layouts.layout import Source
from savi_spark.spec.options import Spec
from tests.helpers import OPTIONS, archive, assert_same, once_on_spark

DATA = archive(days=70, sites=("north", "south"), gaps=0.05).with_columns(month=pl.col("day").dt.month())
FEBRUARY = pl.col("month") == 2


def write(form, folder):
    """Write a partition for each month, and give the files of those other than February."""
    for (month,), rows in DATA.group_by("month", maintain_order=True):
        if form.startswith("delta"):
            partitions = {"partition_by": "month"} if form == "delta" else {}
            rows.write_delta(folder, mode="append", delta_write_options=partitions)
        else:
            (place := folder / f"month={month:02d}").mkdir(parents=True)
            getattr(rows.drop("month"), f"write_{form}")(place / f"rows.{form}")
    files = [path for path in folder.rglob("*") if path.suffix in (".parquet", ".csv")]
    return [
        path
        for path in files
        if getattr(pl, f"read_{path.suffix[1:]}")(path)["day"].cast(str)[0][5:7] != "02"
    ]


def spoil(path):
    """Leave a Parquet file its footer, and none of its rows."""
    data = bytearray(path.read_bytes())
    footer = int.from_bytes(data[-8:-4], "little") + 8 if path.suffix == ".parquet" else 0
    data[4 : len(data) - footer] = b"\xff" * (len(data) - footer - 4)
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("form", "options", "engine"),
    [
        *once_on_spark(("delta", {"filter": "month = 2 AND abs(w) >= 0"})),
        *once_on_spark(
            ("parquet", {"filter": "month IN (2, 7)"}), ("csv", {"filter": "month = 2 OR month = 9"})
        ),
        *once_on_spark(
            ("delta by statistics", {"since": "2024-02-01", "until": "2024-02-29", "filter": "abs(w) >= 0"}),
            ("delta by statistics", {"filter": "day BETWEEN '2024-02-01' AND date_sub('2024-03-01', 1)"}),
            (
                "parquet",
                {"filter": "'2024-02-01' <= day AND day < DATE '2024-03-01' AND month < 3 AND month > 1"},
            ),
        ),
    ],
)
def test_files_that_cannot_matter_are_not_read(form, options, engine, tmp_path):
    others = write(form, tmp_path / "source")
    assert len(others) == 2
    for path in others:
        spoil(path)
    found = savi.compare(tmp_path / "source", **OPTIONS, **options, engine=engine)
    assert_same(found.comparisons, savi.compare(DATA.filter(FEBRUARY), **OPTIONS).comparisons)


def test_folders_named_for_the_time_are_skipped_and_still_tell_its_spelling(tmp_path):
    for (day,), rows in DATA.head(60).group_by("day"):
        (place := tmp_path / f"day={day:%d.%m.%Y}").mkdir()
        rows.drop("day").write_parquet(place / "rows.parquet")
    spoil(tmp_path / "day=14.01.2024/rows.parquet")
    found = savi.compare(tmp_path, **OPTIONS, until="2024-01-10")
    assert_same(found.comparisons, savi.compare(DATA.head(40), **OPTIONS).comparisons)


def test_a_files_own_column_comes_before_its_folder(tmp_path):
    for lead in (1, 3):
        (place := tmp_path / f"lead={lead + 1}").mkdir()
        DATA.filter(lead=lead).write_parquet(place / "rows.parquet")
    assert savi.compare(tmp_path, **OPTIONS, filter="lead = 1").comparisons["lead"].unique().to_list() == [1]


def test_a_model_that_only_skipped_files_have_is_still_known(tmp_path):
    for month in (1, 2):
        (place := tmp_path / f"month={month}").mkdir()
        DATA.filter(month=month).drop("month", *["c"] * (month == 1)).write_parquet(place / "rows.parquet")
    assert savi.compare(tmp_path, **OPTIONS, filter="month = 1").comparisons[
        "model_b"
    ].unique().to_list() == ["b"]


@pytest.mark.parametrize("partition", [None, "text"])
def test_dates_that_are_stored_as_text_in_another_spelling_are_not_skipped(partition, engine, tmp_path):
    rows = DATA.head(16).with_columns(text=pl.col("day").dt.strftime("%d.%m.%Y"))
    rows.write_delta(tmp_path, delta_write_options={"partition_by": partition})
    found = savi.compare(tmp_path, **OPTIONS, filter="text > '2024-01-02'", date_format="dmy", engine=engine)
    assert_same(found.comparisons, savi.compare(rows.tail(8), **OPTIONS).comparisons)


def test_a_row_without_a_time_is_refused_wherever_it_lies(tmp_path):
    DATA.filter(FEBRUARY).write_delta(tmp_path)
    DATA.head(2).with_columns(day=pl.when(pl.col("lead") == 1).then("day")).write_delta(
        tmp_path, mode="append"
    )
    with pytest.raises(savi.InputError, match="has missing times"):
        savi.compare(tmp_path, **OPTIONS, since="2024-02-01")


MOMENT = pl.col("day").cast(pl.Datetime("us")) + pl.duration(hours=pl.col("lead") * 5)
TYPED = DATA.head(120).with_columns(
    small=pl.when(pl.col("w") > 0).then(pl.col("lead")).cast(pl.Int8),
    single=(pl.col("lead") / 10).cast(pl.Float32),
    double=pl.when(pl.col("w") > 0).then(pl.col("lead") / 10).otherwise(float("nan")),
    naive=MOMENT,
    zoned=MOMENT.dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
    text=pl.col("day").cast(pl.String),
)
NUMBERS = ["1", "3", "0.1", "0.3", "2.5", "-9999", "1000", "1e30", "'3'", "1 + 2", "NULL"]
TIMES = [
    "'2024-01-10'",
    "'2024-01-10 05:00'",
    "'2024-01-10T14:00+09:00'",
    "DATE '2024-01-10'",
    "'0001-01-01'",
]
CONSTANTS = {
    **dict.fromkeys(("small", "lead", "single", "double"), NUMBERS),
    **dict.fromkeys(("day", "naive", "zoned", "text"), TIMES),
    "site": ["'north'", "'North'", "'o'"],
    "chosen": ["TRUE", "FALSE", "1"],
}


def conditions(seed, count):
    draw = random.Random(seed)
    for _ in range(count):
        name, constants = draw.choice(list(CONSTANTS.items()))
        sign, (one, two) = draw.choice(["=", "<>", "<", "<=", ">", ">="]), draw.sample(constants, 2)
        forms = [f"{name} {sign} {one}", f"{one} {sign} {name}", f"{name} BETWEEN {one} AND {two}"]
        yield draw.choice([*forms, f"{name} = {one} OR {name} = {two}"])


def kept(engine, source, sql, missing=(-9999,)):
    spec = Spec.of(OPTIONS | {"filter": sql, "missing": missing})
    rows = engine.collect(decode(archives.resolve(Source(engine, source, spec))).frame)
    return sorted(pl.DataFrame(rows).select("k0", "k1", "t0").rows())


@pytest.mark.parametrize("form", ["frame", "delta"])
def test_the_same_rows_are_kept_as_without_the_scan(form, tmp_path):
    source, engine = TYPED, PolarsEngine({})
    if form == "delta":
        for rows in TYPED.with_columns(pl.col("zoned").dt.convert_time_zone("UTC")).iter_slices(20):
            rows.write_delta(source := tmp_path, mode="append", delta_write_options={"partition_by": "site"})
    for sql, missing in zip(conditions(form, 160), itertools.cycle([(-9999,), (), ()])):
        expected = kept(engine, TYPED, f"coalesce({sql}, FALSE)", missing)
        assert kept(engine, source, sql, missing) == expected, sql


@pytest.mark.spark
def test_spark_keeps_the_same_rows_in_any_zone_and_filters_before_python(spark, tmp_path):
    from savi_spark import engines

    TYPED.write_parquet(tmp_path / "rows.parquet")
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    try:
        frame = spark.read.parquet(str(tmp_path / "rows.parquet"))
        engine = engines.choose(frame)
        chosen = ["naive >= '2024-01-10 05:00' AND zoned <= '2024-01-20T14:00+09:00' AND day <> '2024-01-15'"]
        for sql in [*chosen, "small IN (1, 1000) AND single = 0.1 AND double > 0 AND chosen AND site < 'o'"]:
            assert kept(engine, frame, sql) == kept(PolarsEngine({}), TYPED, f"coalesce({sql}, FALSE)") != []
        spec = Spec.of(OPTIONS | {"filter": "site = 'north' AND abs(w) > 0", "since": "2024-01-05"})
        rows = decode(archives.resolve(Source(engine, frame, spec))).frame.to_native()
        scan = (
            rows._jdf.queryExecution().executedPlan().collectLeaves().head().metadata().get("PushedFilters")
        )
        assert "EqualTo(site,north)" in str(scan) and "GreaterThanOrEqual(day,2024-01-05)" in str(scan)
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)


@pytest.mark.spark
def test_a_filter_that_the_scan_can_test_whole_takes_no_python(spark, tmp_path):
    from savi_spark import engines

    TYPED.write_parquet(tmp_path / "rows.parquet")
    frame = spark.read.parquet(str(tmp_path / "rows.parquet"))
    if not spark.version.startswith("3."):
        frame = frame.selectExpr("* EXCEPT (site)", "collate(site, 'UTF8_LCASE') AS site")
    engine = engines.choose(frame)
    for sql, takes_python in {
        "site IN ('north', 'South') AND small <> 3 AND day BETWEEN '2024-01-03' AND '2024-01-20'": False,
        "site = 'north' AND double > 0": True,
        "small BETWEEN 1 AND lead": True,
    }.items():
        assert kept(engine, frame, sql, ()) == kept(PolarsEngine({}), TYPED, f"coalesce({sql}, FALSE)") != []
        archive = archives.resolve(Source(engine, frame, Spec.of(OPTIONS | {"filter": sql})))
        plan = decode(archive).frame.to_native()._jdf.queryExecution().analyzed().toString()
        assert ("MapInArrow" in plan) == takes_python
