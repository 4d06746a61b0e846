import hashlib

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, flags, local, savi_command

GOOD = archive(days=10).with_row_index("row")
AT = "at site=south, lead=3, day=2024-01-02"


def spoiled(column, value, rows=(9, 20)):
    return GOOD.with_columns(pl.when(pl.col("row").is_in(rows)).then(value).otherwise(column).alias(column))


def fingerprint(folder):
    return {
        path: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.rglob("*") if path.is_file()
    }


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    savi.compare(GOOD, **OPTIONS).write(folder := tmp_path_factory.mktemp("earlier"))
    return folder


BAD_ROWS = {
    "probability": (
        spoiled("b", 37.5),
        {},
        f"Column 'b' is not a probability: 2 rows are outside [0, 1], the first 37.5 {AT}.\nIf these are "
        "percentages, pass --percent.",
    ),
    "outcome": (
        spoiled("y", 0.5),
        {},
        f"Column 'y' is not a binary outcome: 2 rows are not 0 or 1, the first 0.5 {AT}",
    ),
    "infinity": (
        spoiled("a", -np.inf),
        {},
        f"Column 'a' has infinities: 2 rows are infinite, the first -inf {AT}",
    ),
    "weight": (
        spoiled("w", -1),
        {"weight": "w"},
        f"Column 'w' has negative weights: 2 rows are below 0, the first -1 {AT}",
    ),
    "time": (
        spoiled("day", None, [9]),
        {},
        "Column 'day' has missing times: 1 row is null, the first at site=south, lead=3, day=null, a=",
    ),
    "negative lag": (
        spoiled("lead", -2),
        {},
        "Column 'lead' is not a lag: 2 rows are negative, the first -2 at site=south",
    ),
    "null lag": (spoiled("lead", None), {}, "Column 'lead' is not a lag"),
    "condition": (
        spoiled("copy", 2),
        {"where": "copy"},
        f"Column 'copy' is not a condition: 2 rows are not 0 or 1, the first 2 {AT}",
    ),
    "bound": (
        spoiled("u", 1000),
        {
            "forecasts": ["u", "v"],
            "outcome": "amount",
            "score": "absolute",
            "bound": 50,
            "method": "bernstein",
        },
        "between 'u' and 'v' cannot be used: 2 rows are beyond the bound 50",
    ),
    "limits": (
        spoiled("amount", -1),
        {"forecasts": ["u", "v"], "outcome": "amount", "score": "squared:0,99"},
        f"2 rows are outside [0, 99], the first -1 {AT}",
    ),
    "text": (
        spoiled("a", pl.lit("n.a.")),
        {},
        f"Column 'a' cannot be read: 2 rows are not a number like the others, the first n.a. {AT}",
    ),
    "issued": (
        GOOD.with_columns(made=pl.col("day") - pl.duration(days=4)),
        {"issued": "made", "lag": 2},
        "pass --lag 4 ",
    ),
    "issued by lead": (
        GOOD.with_columns(made=pl.col("day") - pl.duration(days=pl.col("lead") + 1)),
        {"issued": "made"},
        "--lag-offset 1 ",
    ),
    "empty": (GOOD.head(0), {}, "The source is empty"),
    "column": (GOOD.rename({"y": "yy"}), {}, "There is no column 'y'. Did you mean 'yy'"),
}


@pytest.mark.parametrize("case", BAD_ROWS)
def test_bad_rows_exit_2_and_leave_earlier_output_alone(case, earlier, tmp_path):
    data, options, message = BAD_ROWS[case]
    data.write_parquet(tmp_path / "in.parquet")
    before = fingerprint(earlier)
    done = savi_command("compare", tmp_path / "in.parquet", *flags(OPTIONS | options), "--output", earlier)
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert fingerprint(earlier) == before


@pytest.mark.spark
@pytest.mark.parametrize("case", ["probability", "time", "bound", "text", "empty"])
def test_spark_gives_the_same_short_error(case, spark):
    data, options, _ = BAD_ROWS[case]
    messages = []
    for engine in ("polars", "spark"):
        with pytest.raises(savi.InputError) as raised:
            savi.compare(data.reverse() if engine == "spark" else data, **OPTIONS | options, engine=engine)
        messages.append(str(raised.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 0}, "from 1 to 10,000"),
        ({"lag": 1.5}, "whole number"),
        ({"lag": 10**9}, "from 1 to 10,000"),
        ({"lag": "copy"}, "add the column to --by"),
        ({"lag": "site"}, "Column 'site' cannot be read"),
        ({"alpha": 5}, "For 5%, write 0.05"),
        ({"alpha": float("nan")}, "must be a number"),
        ({"alpah": 0.1}, "Did you mean 'alpha'"),
        ({"score": "breir"}, "Did you mean 'brier'"),
        ({"score": "pinball"}, "pinball:0.9"),
        ({"score": "pinball:90"}, "between 0 and 1"),
        ({"score": "squared", "method": "range"}, "does not suit the score 'squared'"),
        ({"score": "absolute", "method": "bernstein"}, "--bound"),
        ({"score": "loss", "hypothesis": "every_round"}, "does not suit"),
        ({"score": "dominance"}, "--hypothesis every_round"),
        ({"score": "wis:0.1,0.9"}, "takes 2 value"),
        ({"alternative": 0.6}, "no effect"),
        ({"forecasts": ["a"]}, "--reference climatology"),
        ({"forecasts": ["a", "a"]}, "'a' twice"),
        ({"forecasts": [f"m{i}" for i in range(201)]}, "At most 200 models"),
        ({"forecasts": {"a": "p1..p99999999"}}, "at most 10,000"),
        ({"family": "copy"}, "--family takes columns of --by"),
        ({"by": ["y"], "lag": 1}, "wrong model win"),
        ({"time": "site", "by": [], "lag": 1}, "not a date or a number"),
        ({"paths": -1}, "whole number"),
        ({"engine": "dask"}, "polars, spark"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(GOOD, **OPTIONS | options)


@pytest.mark.parametrize(
    ("a", "y", "options", "message"),
    [
        (
            [0.5, 0.3, 0.1],
            0,
            {},
            r"'a' does not sum to 1: 1 row is off by more than 0.015, the first \[0.5, 0.3, 0.1\] at t=2",
        ),
        ([0.5, 0.5], 0, {}, "'a' has lists of the wrong length: 1 row is not 3 long, the first 2 at t=2"),
        ([0.2, 0.3, 0.5], 3, {}, "'y' is not a class: .* the first 3 at t=2"),
        (
            [0.2, 0.3, 0.5],
            3,
            {"classes": [0, 1, 2]},
            "'y' has unknown labels: 1 row is not one of 0, 1, 2, the first 3 at t=2",
        ),
        ([0.2, 0.5, 0.3], 0, {"score": "wis:0.1,0.5,0.9"}, "'a' has crossing quantiles: .* at t=2"),
        ([0.5] * 10_001, 0, {"score": "crps"}, "over the limit of 10,000"),
    ],
)
def test_bad_lists(a, y, options, message):
    rounded = [0.33, 0.33, 0.33]
    data = pl.DataFrame({"t": [1, 2], "y": [0, y], "a": [rounded, a], "b": [rounded] * 2})
    with pytest.raises(savi.InputError, match=message):
        savi.compare(data, forecasts=["a", "b"], outcome="y", time="t", **options)


def test_times_finer_than_delta_can_store_are_refused():
    data = GOOD.with_columns(day=pl.col("row").cast(pl.Datetime("ns")))
    with pytest.raises(savi.InputError, match="finer than a microsecond"):
        savi.compare(data, **OPTIONS)


def test_issue_times_that_suit_the_lag_pass():
    data = GOOD.with_columns(
        made=(pl.col("day") - pl.duration(days=pl.col("lead"))).cast(pl.Datetime) + pl.duration(hours=6)
    )
    assert savi.compare(data, **OPTIONS, issued="made").comparisons.equals(
        savi.compare(data, **OPTIONS).comparisons
    )


def test_percentages_and_missing_codes():
    expected = savi.compare(spoiled("a", None), **OPTIONS).comparisons
    data = GOOD.with_columns(pl.col("a", "b", "c") * 100).with_columns(
        a=pl.when(pl.col("row").is_in([9, 20])).then(-9999).otherwise("a")
    )
    found = savi.compare(data, **OPTIONS, percent=True, missing=-9999).comparisons
    assert found["log_e_a"].to_list() == pytest.approx(expected["log_e_a"].to_list())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"score": "log"},
        {"score": "absolute"},
        {"score": "squared"},
        {"hypothesis": "every_round"},
        {"score": "winkler"},
    ],
)
def test_awkward_but_good_data_gives_sensible_results(options):
    data = pl.DataFrame(
        {
            "site": ["same"] * 200 + [None] + ["certain"] * 200 + ["unusable"],
            "t": range(402),
            "y": [0, 1] * 100 + [1] + [1] * 200 + [None],
            "a": [0.3] * 200 + [0.9] + [1.0] * 200 + [0.5],
            "b": [0.3] * 200 + [0.1] + [0.0] * 200 + [0.5],
        }
    )
    result = savi.compare(data, forecasts=["a", "b"], outcome="y", time="t", by="site", **options)
    single, certain, same = local(result.comparisons).to_dicts()
    assert (single["site"], single["rounds"], single["winner"]) == (None, 1, None)
    # An approximate discovery needs an outcome that has changed.
    assert (certain["winner"], certain["discovery"]) == (
        "a",
        None if options == {"score": "squared"} else "a",
    )
    assert (same["advantage"], same["winner"], same["e_a"], same["p_b"]) == (0, None, pytest.approx(1), 1)
    assert result.comparisons.select(pl.col(pl.Float64).is_finite().all()).row(0).count(False) == 0
    assert any("No result for 1 combination" in note for note in result.notes)


def test_with_no_usable_row_the_tables_are_empty(engine, tmp_path):
    result = savi.compare(GOOD.with_columns(y=pl.lit(None, pl.Float64)), **OPTIONS, engine=engine)
    assert len(local(result.comparisons)) == len(local(result.overall)) == 0
    assert "nothing to compare" in repr(result)
