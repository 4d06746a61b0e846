"""Only known functions of one row get through, and slips are refused with the right spelling."""

import datetime

import polars as pl
import pytest

import savi_spark as savi
from savi_spark.sources.expressions import parsing
from tests.helpers import OPTIONS, archive
from tests.sources.expressions.evaluating import values

DATA = archive(days=20)


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("x IN (FROM read_csv('absent.csv'))", "uses a subquery"),
        ("/*'*/ x IN (SELECT z FROM read_csv('other.csv')) /*'*/", "uses a subquery"),
        ("EXISTS (SELECT 1)", "uses a subquery"),
        ("read_parquet('a.parquet')", "not a known function"),
        ("-- today's rule\nb > avg(b) AND 'p' <> 'q'", "uses AVG, but sees only one row"),
        ("b > approx_quantile(b, 0.5)", "only one row"),
        ("b > any_value(b)", "only one row"),
        ('b > "avg"(b)', "only one row"),
        ("b > kurtosis(b)", "not a known function of one row"),
        ("abs(b) OVER () > 1", "uses OVER"),
        ("COLUMNS('^x$') = 1", "only one row"),
        ("abs(*) > 1", "only one row"),
        ("x > 1; x < 2", "one whole expression"),
        ("t >= 2024-06-01", "Write it as '2024-06-01'"),
        ("t >= 01/06/2024", "01/06/2024 without quotes"),
        ("1 < x < 5", "write 1 < x AND x < 5"),
        ("a = b = c", "chains comparisons"),
        ("x ^ 2 > 1", r"Write pow\(x, 2\)"),
        ("a | b & c = 1", "Add brackets"),
        ("x > 1_000", "not valid SQL"),
        ("site = 'north", "is not closed"),
        ("date_sbu(t, 1)", "Did you mean 'date_sub'"),
        ("date_sub(t)", "1 argument, and it takes 2"),
        ("(" * 26 + "x" + ")" * 26, f"the limit is {parsing.MOST_NESTING} brackets"),
        ("x" + " + 1 - 1" * 200, f"{parsing.MOST_DEPTH} operations"),
        ("- " * 5000 + "x", "nested too deeply"),
        ("x = 1" + " OR x = 1" * 6000, f"the limit is {parsing.MOST_CHARACTERS:,}"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_come_before_the_source_is_opened(sql, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare("absent.parquet", **OPTIONS, filter=sql)


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("day >= 20240601", "Write a date as '2024-06-01'"),
        ("lead = 1 OR 3", r"write x IN \(1, 2\)"),
        ("site = 'north' OR 'south'", "is no condition"),
        ("day > 'soon'", "'soon' is not a date"),
        ("lpad(site, 1000000000, '0') = 'a'", "limit of 10,000 characters"),
        ('site = "north"', "no column 'north'"),
    ],
)
def test_slips_that_show_in_the_types(sql, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(DATA, **OPTIONS, filter=sql)


def test_long_expressions_up_to_the_limits():
    rows = {"x": [7, 2999, 3000]}
    assert values(" OR ".join(f"x = {number}" for number in range(3000)), rows) == [True, True, False]
    assert values(f"x IN ({', '.join(map(str, range(3000)))})", rows) == [True, True, False]
    assert values(" + ".join(["x"] * 500), rows) == [3500, 1499500, 1500000]
    assert values("abs(" * 25 + "x" + ")" * 25, rows) == rows["x"]
    assert (
        values(
            "CASE " + "".join(f"WHEN x = {number} THEN {-number} " for number in range(300)) + "END", rows
        )[0]
        == -7
    )


ROWS = pl.DataFrame(
    {
        "h": [-7, 5, None],
        "f": pl.Series([0.1, 0.2, None], dtype=pl.Float32),
        "s": ["5", "DE", None],
        "t": [datetime.date(2024, 1, 31)] * 3,
        "l": [[1.0, 2.0], [3.0, 4.0], None],
        "meta": [{"k": 1}] * 3,
        "range": [4, 5, 6],
        "select avg(": [1, 2, 3],
    }
)


@pytest.mark.parametrize(
    "sql",
    [
        *("h / 2", "h // 2", "h % 3", "h - 1 - 2 + 3", "h / 2 * 3", "h & 3 | 8", "h XOR 1", "pow(2, h + 8)"),
        *("f > 0.1", "f IN (0.1)", "h * 0.5", "0.1 + 0.2 = h - h + 0.3", "round(h / 2)", "log(h + 8, 2)"),
        *("h > 1 IS TRUE", "NOT h > 1 IS NOT TRUE", "h = 5 IS NULL", "h <=> NULL", "h NOT IN (5, NULL)"),
        *("s || h", "concat(s, NULL)", "s ~* 'd'", "s ^@ 'D'", "s NOT LIKE 'D%'", "substr(s, 0, 2)"),
        *("TRIM(LEADING 'D' FROM s)", "POSITION('E' IN s)", "coalesce(s, 0)", "TRY_CAST(s AS INT)"),
        *("CASE h WHEN 5 THEN 'a' ELSE 1 END", "CAST(h AS FLOAT) / 3", "h::int8", "greatest(h, NULL, 0)"),
        *("t + INTERVAL '1 month'", "t - INTERVAL '36 hours'", "t + h * INTERVAL '1 day'", "dayofweek(t)"),
        *("EXTRACT(isodow FROM t)", "strftime(t, '%b')", "datediff('month', DATE '2023-12-31', t)"),
        "h > 1 AS wet",
        *("l[1]", "array_mean(l)", "h = ANY([5, 6])", "meta.k", "range < 5", '"select avg(" + 1 -- select'),
    ],
)
def test_what_polars_sql_could_evaluate_keeps_its_meaning(sql):
    assert values(sql, ROWS) == ROWS.select(pl.sql_expr(sql)).to_series().to_list()


@pytest.mark.parametrize(
    "sql", ["day > current_date - 90", "day < now()", "random() < 2", "day < CURRENT_TIMESTAMP"]
)
def test_the_nightly_job_refuses_what_differs_each_night(sql, tmp_path):
    with pytest.raises(savi.InputError, match=r"differs each night.*use `window`"):
        savi.run(source=DATA, output=tmp_path, **OPTIONS, filter=sql)
    assert not list(tmp_path.iterdir())


def test_a_single_run_may_read_the_clock():
    found = savi.compare(DATA, **OPTIONS, filter="day < current_date() AND day < now() AND random() < 1")
    assert found.comparisons["rows"].to_list() == [20] * 18
