"""`filter`, `derive`, `since`, `until`, `window` and `bad_rows`, each against the same done by hand."""

import datetime

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, assert_same, savi_command
from tests.sources.steps.test_widening import melted

DATA = archive(days=200)
time = pl.col("day")


def on(month, day):
    return datetime.date(2024, month, day)


def compared(data, **options):
    found = savi.compare(data, **OPTIONS | options).comparisons
    return (
        found
        if isinstance(found, pl.DataFrame)
        else pl.DataFrame(found.toPandas(), schema_overrides={"site": pl.String})
    )


@pytest.mark.parametrize("form", ["frame", "csv"])
@pytest.mark.parametrize(
    ("sql", "condition"),
    [
        ("site = 'north' AND lead <= 1", (pl.col("site") == "north") & (pl.col("lead") <= 1)),
        ("site IS NULL OR site LIKE 's%'", (pl.col("site") != "north").fill_null(True)),
        ("day >= '2024-02-01'", time >= on(2, 1)),
        ("day BETWEEN DATE '2024-02-01' AND '2024-03-01'", time.is_between(on(2, 1), on(3, 1))),
        ("EXTRACT(MONTH FROM day) IN (1, 6)", time.dt.month().is_in([1, 6])),
        ('"lead" / 2 > 1 AND `w` > 1', (pl.col("lead") == 3) & (pl.col("w") > 1)),
    ],
)
def test_a_filter(sql, condition, form, tmp_path):
    DATA.write_csv(tmp_path / "a.csv")
    source = DATA if form == "frame" else tmp_path / "a.csv"
    assert_same(compared(source, filter=sql), compared(DATA.filter(condition)))


def test_derived_columns_serve_any_option(engine, tmp_path):
    raw = DATA.select("day", "site", "b", "c", "amount", hours=pl.col("lead") * 24, a=pl.col("a") * 100)
    raw.write_parquet(tmp_path / "a.parquet")
    derive = {
        "lead": "CAST(hours / 24 AS BIGINT)",
        "a": "a / 100",
        "y": "amount > 3",
        "w": "COALESCE(lead, 1) + 1",
    }
    found = savi.compare(
        tmp_path / "a.parquet",
        **OPTIONS,
        derive=derive,
        weight="w",
        filter="lead > 1",
        until="2024-03-01",
        engine=engine,
    )
    found.write(tmp_path / "out")
    right = compared(DATA.with_columns(y=pl.col("amount") > 3).filter(time <= on(3, 1), lead=3))
    assert_same(savi.load(tmp_path / "out").comparisons, right)


def test_rows_that_fail_the_filter_may_hold_anything(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "t,land,zip,y,a,b\n1,NA,01,1,.5,.6\n2,NA,01,0,.5,.6\nsoon,DE,1,?,x,9\n"
    )
    for sql in ("land = 'NA'", "zip = '01'"):
        result = savi.compare(path, forecasts=["a", "b"], outcome="y", time="t", filter=sql)
        assert result.comparisons["rows"].item() == 2


def test_the_flags_and_a_long_table(tmp_path):
    melted(DATA, "abc").write_csv(tmp_path / "a.csv")
    flags = "--model model --value p --outcome y --time day --by place --lag 3 --ids lead"
    done = savi_command(
        "compare",
        tmp_path / "a.csv",
        *flags.split(),
        "--derive",
        "place=COALESCE(site, 'none')",
        "--filter",
        "model <> 'c'",
        "--since",
        "2024-07-01",
        "--format",
        "csv",
    )
    found = pl.read_csv(done.out.encode())
    assert found.select("place", "model_b", "rows").rows() == [
        (site, "b", 36) for site in ("none", "north", "south")
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": "y = 1"}, "depends on the outcome"),
        ({"filter": "wet", "derive": {"wet": "y > 0"}}, "depends on the outcome"),
        ({"filter": "amount > 0", "derive": {"y": "amount > 3"}}, "depends on the outcome"),
        ({"where": "wet", "derive": {"wet": "y > 0"}}, "'wet' depends on the outcome"),
        ({"filter": "a < 1", "score": "loss", "outcome": None}, "depends on the outcome"),
        ({"filter": "w > AVG(w)"}, "uses AVG, but sees only one row"),
        ({"derive": {"a": "LAG(y) OVER (ORDER BY day)"}}, "only one row"),
        ({"filter": "sight = 'north'"}, "no column 'sight'. Did you mean 'site'"),
        ({"filter": "site = "}, "not valid SQL"),
        ({"filter": "lead = 'one'"}, r"does not suit its columns \(lead is Int64\)"),
        ({"filter": "CAST(site AS INTEGER) > 1"}, "fails on some rows"),
        ({"filter": "lead > 9"}, "The source is empty"),
        ({"since": 5}, "holds dates, so for --since"),
        ({"until": "last week"}, "a date such as"),
        ({"window": 90}, "holds dates, so for --window"),
        ({"window": "3 moons"}, "a length such as 90d"),
        ({"derive": "a"}, "a name and an SQL expression"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(DATA, **OPTIONS | options)


def test_choosing_rows_by_a_part_of_the_outcome_is_warned_of():
    result = savi.compare(DATA, **OPTIONS, derive={"y": "amount > u"}, filter="amount > 1")
    assert "Warning: --filter uses 'amount', from which 'y' is derived" in result.verdict


def test_until_a_day_takes_in_all_of_it():
    timed = DATA.with_columns(time.cast(pl.Datetime("us")) + datetime.timedelta(hours=18))
    assert compared(timed, since=on(1, 2), until="2024-01-05")["rounds"].max() == 4
    assert compared(timed, since="2024-01-02T18:00:01", until="2024-01-05T19:00+02:00")["rounds"].max() == 2


@pytest.mark.parametrize(
    ("window", "first"), [("90d", on(3, 18)), ("1mo", on(6, 1)), ("2w", on(6, 20)), ("36h", on(7, 7))]
)
def test_a_window_covers_the_latest_outcomes_period_and_the_one_before(window, first):
    data = DATA.with_columns(y=pl.when(time <= on(7, 9)).then("y"))
    assert_same(compared(data, window=window), compared(data.filter(time >= first)))
    assert f"from {first} on" in "".join(savi.compare(data, **OPTIONS, window=window).notes)


def test_a_window_on_numbers():
    counted = DATA.with_columns(time.rank("dense").cast(pl.Int64))
    assert compared(counted, window=30)["first_time"].to_list() == [150] * 18


@pytest.mark.parametrize("options", [{"window": "10d"}, {"since": "2024-01-20"}, {"filter": "lat > 2"}])
def test_on_a_grid_whose_cells_are_pooled(options):
    xr = pytest.importorskip("xarray")
    random, dims = np.random.default_rng(0), ("time", "lat", "lon")
    coords = {
        "time": np.arange("2024-01-01", "2024-02-10", dtype="M8[D]").astype("M8[ns]"),
        "lat": np.arange(20.0),
        "lon": np.arange(20.0),
    }
    grid = xr.Dataset({name: (dims, random.random((40, 20, 20))) for name in "aby"}, coords)
    grid["y"][-9:] = np.nan
    keys = {"forecasts": ["a", "b"], "outcome": "y", "time": "time", "score": "absolute", **options}
    found, right = (
        savi.compare(source, **keys).comparisons
        for source in (grid, pl.DataFrame(grid.to_dataframe().reset_index()))
    )
    assert found["rows"].item() == right["rows"].item() < 31 * 400
    assert found["advantage"].item() == pytest.approx(right["advantage"].item())


def test_bad_rows_are_skipped_and_listed(engine, tmp_path):
    row = pl.int_range(pl.len())
    text = DATA.with_columns(pl.col("a", "y").cast(pl.String))
    spoilt = text.with_columns(
        a=pl.when(row == 0).then(pl.lit("1.5")).when(row == 7).then(pl.lit("oops")).otherwise("a"),
        y=pl.when(row.is_in([0, 8])).then(pl.lit("2")).otherwise("y"),
    )
    spoilt.write_csv(tmp_path / "a.csv")
    savi.compare(tmp_path / "a.csv", **OPTIONS, bad_rows="skip", engine=engine).write(tmp_path / "out")
    result = savi.load(tmp_path / "out")
    assert_same(result.comparisons, compared(DATA.with_columns(y=pl.when(~row.is_in([0, 7, 8])).then("y"))))
    assert result.rejected.rows() == [
        ("north", 1, on(1, 1), "a", "1.5", "outside [0, 1]"),
        ("north", 3, on(1, 2), "a", None, "not a finite number"),
        ("south", 1, on(1, 2), "y", "2", "not 0 or 1"),
    ]
    assert "3 rows with bad values skipped" in "".join(result.notes)


def test_over_one_row_in_a_hundred_is_still_an_error():
    def spoilt(count):
        return DATA.with_columns(b=pl.when(pl.int_range(pl.len()) < count).then(-1).otherwise("b"))

    assert len(savi.compare(spoilt(12), **OPTIONS, bad_rows="skip").rejected) == 12
    with pytest.raises(
        savi.InputError, match=r"13 of 1,200 rows .* site=north, lead=1, day=2024-01-01, where 'b'"
    ):
        savi.compare(spoilt(13), **OPTIONS, bad_rows="skip")


def test_a_bad_value_in_a_row_that_where_excludes_stops_nothing():
    data = DATA.with_columns(ok=pl.col("w") > 1)
    spoilt = data.with_columns(a=pl.when("ok").then("a").otherwise(1.0000001))
    assert_same(compared(spoilt, where="ok"), compared(data, where="ok"))


def test_an_expression_may_spell_a_files_column_in_another_case(tmp_path):
    DATA.write_csv(tmp_path / "a.csv")
    found = compared(tmp_path / "a.csv", filter="SITE = 'north'")
    assert_same(found, compared(DATA.filter(site="north")))


@pytest.mark.parametrize("limit", [{"until": "2024-03-01"}, {"window": "30d"}])
def test_a_text_file_that_the_filter_empties_is_called_empty(limit, tmp_path):
    DATA.write_csv(tmp_path / "a.csv")
    with pytest.raises(savi.InputError, match="The source is empty"):
        compared(tmp_path / "a.csv", filter="lead > 9", **limit)
