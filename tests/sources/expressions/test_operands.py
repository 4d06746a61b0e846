"""An operand is typed as any other column is."""

import datetime

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same, local, once_on_spark
from tests.sources.expressions.evaluating import values

MM = np.random.default_rng(0).choice([0.0, 1.0, 10.0, 14.0], 400)
RAIN = pl.DataFrame({"t": range(400), "mm": MM, "good": np.where(MM > 2.5, 0.9, 0.1), "dry": 0.1})
WET = {"forecasts": ["good", "dry"], "time": "t", "outcome": "wet", "derive": {"wet": "mm > 2.5"}}
TRACE = RAIN.with_columns(mm=pl.when(pl.col("t") == 7).then(pl.lit("T")).otherwise(pl.col("mm").cast(str)))


def with_outcome(rows):
    """The result for a table whose outcome is made by hand."""
    return savi.compare(rows.with_columns(wet=pl.col("mm") > 2.5), **WET | {"derive": None}).comparisons


@pytest.mark.parametrize(
    ("code", "kind", "engine"),
    once_on_spark(
        (np.nan, pl.Float64), (-9999, pl.Float64), (-9999, pl.Int16), (1e20, pl.Float32), (-9999.0, pl.String)
    ),
)
def test_nan_and_codes_are_missing(code, kind, engine, tmp_path):
    is_gap = pl.col("t") % 3 == 0
    coded = RAIN.with_columns(mm=pl.when(is_gap).then(code).otherwise("mm").cast(kind))
    coded.write_parquet(tmp_path / "a.parquet")
    found = savi.compare(tmp_path / "a.parquet", **WET, missing=[-9999, 1e20], engine=engine)
    assert_same(found.comparisons, with_outcome(RAIN.with_columns(mm=pl.when(~is_gap).then("mm"))))


def test_a_key_keeps_a_value_that_is_a_code_elsewhere():
    assert values("station = 99", {"station": [99, 1]}, missing=[99], by=["station"]) == [True, False]


def test_nan_that_is_computed_is_missing_too_and_isnan_sees_the_source():
    rows = {"a": [0.0, 4.0, np.nan], "b": [0.0, 1.0, 1.0]}
    assert values("a / b > 1", rows) == [None, True, None]
    assert values("isnan(a)", rows) == [False, False, True]


@pytest.mark.parametrize(("form", "engine"), once_on_spark("csv", "parquet"))
def test_a_word_among_numbers_is_named_or_skipped(form, engine, tmp_path):
    getattr(TRACE, f"write_{form}")(path := tmp_path / f"rain.{form}")
    with pytest.raises(savi.InputError, match="of 'mm': 1 row is not a number, the first T at t=7"):
        savi.compare(path, **WET, engine=engine)
    found = savi.compare(path, **WET, engine=engine, bad_rows="skip")
    assert_same(found.comparisons, with_outcome(RAIN.with_columns(mm=pl.when(pl.col("t") != 7).then("mm"))))
    assert local(found.rejected).rows() == [(7, "mm", None, "not a finite number")]


def test_the_remedy_gives_the_word_a_value(tmp_path):
    TRACE.write_csv(path := tmp_path / "rain.csv")
    right = with_outcome(RAIN.with_columns(mm=pl.when(pl.col("t") != 7).then("mm").otherwise(0)))
    for sql in ("CASE WHEN mm = 'T' THEN 0 ELSE mm END > 2.5", "mm <> 'T' AND mm > 2.5"):
        assert_same(savi.compare(path, **WET | {"derive": {"wet": sql}}).comparisons, right)


def test_the_remedy_also_suits_a_file_without_the_word():
    rows = {"mm": ["0.5", "3", None]}
    assert values("CASE WHEN mm = 'T' THEN 0 ELSE mm END", rows, untyped=rows) == [0.5, 3, None]
    assert values("mm IN ('T', 3)", rows, untyped=rows) == [False, True, None]


def test_a_word_in_the_filter_is_a_bad_row_unless_the_row_fails_anyway(tmp_path):
    TRACE.with_columns(y=1).write_csv(path := tmp_path / "rain.csv")
    options = {"forecasts": ["good", "dry"], "time": "t", "outcome": "y"}
    kept = int((np.delete(MM, 7) < 2.5).sum())
    with pytest.raises(savi.InputError, match="the first T at t=7"):
        savi.compare(path, **options, filter="mm < 2.5")
    skipping = savi.compare(path, **options, filter="mm < 2.5", bad_rows="skip")
    assert skipping.comparisons.select("rows", "skipped").row(0) == (kept, 1)
    for sql in ("t <> 7 AND mm < 2.5", "mm < 2.5 AND nullif(t, 7) >= 0"):
        assert savi.compare(path, **options, filter=sql).comparisons.select("rows", "skipped").row(0) == (
            kept,
            0,
        )


def test_a_word_is_skipped_in_a_long_table_and_in_a_table_of_outcomes():
    long = RAIN.unpivot(["good", "dry"], index="t", variable_name="model")
    shape = {"model": "model", "value": "value", "bad_rows": "skip"}
    right = with_outcome(RAIN.with_columns(mm=pl.when(pl.col("t") != 7).then("mm")))
    joined = savi.compare(long.join(TRACE.select("t", "mm"), "t"), **WET, **shape)
    apart = savi.compare(long, **WET, **shape, outcomes=TRACE.select("t", "mm"), on="t")
    for found in (joined, apart):
        assert_same(found.comparisons, right)
        assert found.rejected["bad_column"].to_list() == ["mm"]


TEXTS = {"a": ["10", "9", "T"], "b": ["9", "10", "1"], "day": ["13.01.2024", "02.03.2024", "soon"]}
TEXTS |= {"flag": ["true", "no", "maybe"], "month": ["01", "10", "12"], "comma": ["2,5", "10,5", "T"]}


@pytest.mark.parametrize(
    ("sql", "right"),
    [
        ("a > b", [True, False]),
        ("a + b", [19, 19]),
        ("greatest(a, 9.5)", [10, 9.5]),
        ("a IN (9, 11)", [False, True]),
        ("sqrt(a) = 3", [False, True]),
        ("CASE WHEN a > 9.5 THEN 1 ELSE 0 END", [1, 0]),
        ("coalesce(a, 0) > 9.5", [True, False]),
        ("CAST(a AS INT)", [10, 9]),
        ("day > '2024-02-01'", [False, True]),
        ("month(day)", [1, 3]),
        ("NOT flag", [False, True]),
    ],
)
def test_no_use_of_a_column_with_a_word_compares_text(sql, right):
    with pytest.raises(savi.InputError, match="1 row is not"):
        values(sql, TEXTS, untyped=TEXTS)
    assert values(sql, TEXTS, untyped=TEXTS, bad_rows="skip")[:2] == right


@pytest.mark.parametrize("untyped", [[], ["day"]])
@pytest.mark.parametrize("days", [["22/08/15", "02/01/16", None], ["22.08.2015", "02.01.2016", None]])
def test_dates_in_any_spelling_compare_as_dates(days, untyped):
    def found(sql):
        return values(sql, {"day": days}, untyped=untyped, date_format="dmy")

    for sql in (
        "day >= '2016-01-01'",
        "day = '2016-01-02'",
        "to_date(day) > '2016-01-01'",
        "year(date(day)) = 2016",
    ):
        assert found(sql) == [False, True, None]
    with pytest.raises(savi.InputError, match="Pass --date-format"):
        values("day >= '2016-01-01'", {"day": ["01/02/16"]}, untyped=untyped)


def test_dates_and_whole_numbers_serve_as_text_and_empty_text_is_no_number():
    rows = {"day": [datetime.date(2019, 11, 3)], "season": [2019], "s": ["<br>"]}
    assert values("day LIKE '2019-%' AND substr(day, 6, 2) = '11' AND season LIKE '201%'", rows) == [True]
    assert values("int(split(s, '<')[0])", rows) == [None]


def test_codes_and_other_spellings():
    assert values("month > 5 AND month <> '10'", TEXTS, untyped=TEXTS) == [False, False, True]
    assert values("TRY_CAST(comma AS DOUBLE)", TEXTS, untyped=TEXTS, decimal="comma") == [2.5, 10.5, None]
    assert values("CAST(a AS STRING) > '5'", TEXTS, untyped=TEXTS) == [False, True, True]
    with pytest.raises(savi.InputError, match="Pass --date-format"):
        values("day > '2024-02-01'", {"day": ["01.02.2024", "soon"]}, untyped=["day"])


@pytest.mark.parametrize("kind", [pl.Int8, pl.UInt8, pl.Int16, pl.Int32])
def test_integers_do_not_wrap(kind):
    rows = {"x": pl.Series([6, 127], dtype=kind)}
    assert values("x * 24", rows) == [144, 3048]
    assert values("x * x * x * x * x - x", rows) == [6**5 - 6, 127**5 - 127]
    assert values("pow(x, 6) + 100000 * 100000", rows) == [6**6 + 10**10, 127**6 + 10**10]
    for sql in ("pow(x, 10)", "x * 9000000000000000000"):
        with pytest.raises(savi.InputError, match="too large for 64 bits"):
            values(sql, rows)


def test_the_least_integer_has_a_size():
    assert values("abs(x) + -x", {"x": pl.Series([-128], dtype=pl.Int8)}) == [256]


def test_times_with_a_zone_are_compared_in_utc():
    moment = datetime.datetime(2024, 3, 10, 5, tzinfo=datetime.UTC)
    assert values("ts = '2024-03-10T06:00:00+01:00'", {"ts": [moment]}) == [True]


def test_an_else_that_would_score_unknown_outcomes_is_warned_of():
    def warnings(sql):
        return [note for note in savi.compare(RAIN, **WET | {"derive": {"wet": sql}}).notes if "ELSE" in note]

    assert warnings("CASE WHEN mm > 2.5 THEN 1 ELSE 0 END") and warnings("if(mm > 2.5, 1, 0)")
    assert not warnings("CASE WHEN mm < 0 THEN 0 ELSE mm END > 2.5")
    assert not warnings("CASE WHEN mm IS NULL THEN NULL WHEN mm > 2.5 THEN 1 ELSE 0 END")


def test_a_derived_column_is_a_mask_unless_it_follows_the_outcome():
    options = WET | {"regions": ["late"]}
    found = savi.compare(RAIN, **options | {"derive": WET["derive"] | {"late": "t > 99"}})
    assert_same(
        found.comparisons, savi.compare(RAIN.with_columns(late=pl.col("t") > 99), **options).comparisons
    )
    with pytest.raises(savi.InputError, match="'late' depends on the outcome"):
        savi.compare(RAIN, **options | {"derive": WET["derive"] | {"late": "mm > 0"}})
