"""Spark's names have Spark's meaning, which Spark itself gives here. Where ours differs, we warn."""

import datetime

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive
from tests.sources.expressions.evaluating import values

RANDOM = np.random.default_rng(0)
MOMENTS = np.datetime64("2024-01-29T00", "us") + RANDOM.integers(-9000, 9000, (2, 80)) * np.timedelta64(
    90, "m"
)
ROWS = pl.DataFrame(
    {
        "n": range(80),
        "h": pl.Series([*range(-40, 39), None], dtype=pl.Int32),
        "s": ["DE", "de-AT", "F.R", None] * 20,
        "ts": MOMENTS[0],
        "other": MOMENTS[1],
        "t": pl.date_range(datetime.date(2024, 1, 20), datetime.date(2024, 4, 8), eager=True),
    }
).with_columns(pl.col("ts", "other").dt.replace_time_zone("UTC"))
UNITS = ("YEAR", "QUARTER", "MONTH", "WEEK", "DAY", "HOUR", "MINUTE")
SAME = [
    *("h DIV 7", "h % 7", "pmod(h, 7)", "pmod(h, -7)", "bround(h / 4)", "bround(h / 8, 2)", "round(h, -1)"),
    *(
        "log(n + 1)",
        "try_divide(n, h)",
        "int(h / 3)",
        "double(h)",
        "string(h)",
        "CAST(h AS LONG)",
        "signum(h)",
    ),
    *(
        "nvl(s, 'z')",
        "nvl2(s, 1, 2)",
        "if(h > 0, s, 'z')",
        "isnull(s)",
        "isnotnull(h)",
        "!(h > 0)",
        "s <=> NULL",
    ),
    *("instr(s, 'E')", "locate('e', s)", "contains(s, '-')", "startswith(s, 'D')", "ucase(s)", "len(s)"),
    *("split(s, '[-.]')[0]", "element_at(split(s, '-'), -1)", "get(split(s, '-'), 1)", r"s RLIKE r'\.'"),
    *("date_add(t, h)", "date_sub(ts, 30)", "t - 30", "t + h", "datediff(ts, other)", "add_months(t, h)"),
    *("last_day(ts)", "weekday(ts)", "weekofyear(t)", "to_date(ts)", "date(ts)", "trunc(t, 'MM')", "hour(t)"),
    *(
        "make_date(2024, n % 12 + 1, 28)",
        "unix_timestamp(ts)",
        "timestamp_seconds(n * 1e5)",
        "t > '2024-03-01'",
    ),
    *("from_utc_timestamp(ts, 'Europe/Berlin')", "ts - INTERVAL 30 DAYS", "datediff(t, '2024-02-29')"),
    *("date_format(ts, 'yyyy-MM-dd HH:mm:ss')", "date_format(ts, 'E d MMM yy, h a % D Q')"),
    *(f"date_trunc('{unit}', ts)" for unit in UNITS),
    *(f"timestampadd({unit}, h, ts)" for unit in UNITS),
    *(f"timestampdiff({unit}, ts, other)" for unit in UNITS),
    "datediff(MONTH, TIMESTAMP '2024-01-31 00:00:00', t)",
    # These are the spellings that the warnings give.
    *("sign(h / 4) * floor(abs(h / 4) + 0.5)", "ln(n + 1) / ln(2)", "concat_ws('', s, 'x')", "s || 'x'"),
    *("right(s, 1)", "TRIM(LEADING 'D' FROM s)", "regexp_extract(s, '(.)-', 1)"),
]


@pytest.mark.spark
def test_against_spark(spark, tmp_path):
    ROWS.write_parquet(tmp_path / "rows.parquet")
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    try:
        rows = spark.read.parquet(str(tmp_path / "rows.parquet")).orderBy("n")
        rows.selectExpr(*(f"{sql} AS c{at}" for at, sql in enumerate(SAME))).coalesce(1).write.parquet(
            str(tmp_path / "right")
        )
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)
    right = pl.read_parquet(tmp_path / "right/*.parquet")
    right = right.with_columns(pl.col(pl.Datetime).dt.cast_time_unit("us").dt.replace_time_zone("UTC"))
    differing = {}
    for sql, column in zip(SAME, right, strict=True):
        expected = pytest.approx(column.to_list()) if column.dtype.is_float() else column.to_list()
        if (found := values(sql, ROWS)) != expected:
            differing[sql] = next(pair for pair in zip(found, column, strict=True) if pair[0] != pair[1])
    assert differing == {}


def warnings(sql):
    result = savi.compare(archive(days=5), **OPTIONS, filter=f"({sql}) IS NULL OR TRUE")
    return [note for note in result.notes if "Spark" in note]


@pytest.mark.parametrize(
    ("sql", "remedy", "plain"),
    [
        ("dayofweek(day)", "weekday(x)", "weekday(day)"),
        ("extract(dow FROM day)", "weekday(x)", "extract(isodow FROM day)"),
        ("round(w)", "bround(x)", "bround(w)"),
        ("log(w, 2)", "ln(x) / ln(base)", "log(w)"),
        ("concat(site, 'x')", "a || b", "site || 'x'"),
        ("substr(site, -1)", "right(x, n)", "substr(site, 1, 1)"),
        ("string_to_array(site, 'o')[1]", "element_at(x, 1)", "element_at(string_to_array(site, 'o'), 1)"),
        ("regexp_replace(site, 'o', 'a')", "Add 'g'", "regexp_replace(site, 'o', 'a', 'g')"),
        ("regexp_replace(site, 'o', 'a')", "'' for the first", "regexp_replace(site, 'o', 'a', '')"),
        ("regexp_extract(site, '(o)')", "group's number", "regexp_extract(site, '(o)', 1)"),
        ("ltrim(site, 'n')", "TRIM(LEADING", "ltrim(site)"),
        ('lead = "copy"', "`copy` or 'copy'", "lead = `copy`"),
        (r"site RLIKE '\w'", "raw in both", r"site RLIKE r'\w'"),
    ],
)
def test_a_spelling_with_two_meanings_is_warned_of(sql, remedy, plain):
    (warning,) = warnings(sql)
    assert warning.startswith("Warning:") and remedy in warning
    assert warnings(plain) == []


@pytest.mark.parametrize(
    ("sql", "message"),
    [("dayofweek(day) = 7", "(?s)is empty.*Write weekday"), ('site = "north"', "(?s)no column.*or 'north'")],
)
def test_a_refusal_that_such_a_spelling_may_have_caused_says_so(sql, message, tmp_path):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(archive(days=9), **OPTIONS, filter=sql)
    with pytest.raises(savi.InputError, match=message):
        savi.run(source=archive(days=9), output=tmp_path, **OPTIONS, filter=sql)
