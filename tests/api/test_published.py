"""The real archives, against published tables and high-precision figures."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import AIRPORTS, assert_airports, assert_matches, flags, savi_command, stored

RIVALS = {
    "forecasts": ["fivethirtyeight", "laplace", "k29", "constant"],
    "baseline": "vegas",
    "outcome": "y",
    "time": "row",
}
AMOUNTS = {"forecasts": ["hres", "ctr"], "outcome": "mm"}


def test_the_airports_command_writes_the_expected_tables(reference, engine, tmp_path):
    done = savi_command(
        "compare", reference / "data/airports.csv", *flags(AIRPORTS), "--engine", engine, "--output", tmp_path
    )
    assert done.status == 0, done.err
    assert_airports(stored(tmp_path, "comparisons"), reference)
    assert "idr vs hclr: undecided in 20 groups." in done.out


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("bernstein", {"method": "bernstein"}),
        ("range", AMOUNTS | {"score": "absolute"}),
        ("asymptotic", AMOUNTS | {"score": "squared"}),
    ],
)
def test_airports(airports, reference, engine, method, options):
    assert_airports(
        savi.compare(airports, **AIRPORTS | options, engine=engine).comparisons, reference, method
    )


@pytest.mark.parametrize(("method", "v_opt"), [("bernstein", 100), ("range", 10)])
def test_baseball(games, reference, method, v_opt):
    expected = pl.read_csv(reference / "expected/mlb.csv").filter(method=method).drop("v_opt")
    assert_matches(savi.compare(games, **RIVALS, method=method, v_opt=v_opt).comparisons, expected, 1e-7)


def test_table_4a_of_choe_and_ramdas(games):
    row = savi.compare(games, **RIVALS, method="bernstein", v_opt=100).comparisons.row(0, named=True)
    assert (round(row["lower"], 5), round(row["upper"], 5), round(row["e_b"], 1)) == (
        -0.00265,
        -0.00061,
        2979.0,
    )


def test_table_4b_of_choe_and_ramdas(games):
    table = savi.compare(games, **RIVALS, score="winkler", method="bernstein", v_opt=100).comparisons
    assert table["upper"].round(7).to_list() == [-0.0101179, -0.0472269, -0.1468377, -0.0516480]
    assert table["lower"].is_null().all()
    assert (table["e_b"] > 1e4).all()
    two_sided = savi.compare(games, **RIVALS, score="winkler").comparisons
    assert two_sided["advantage"].equals(table["advantage"])
    assert (two_sided["lower"] < two_sided["upper"]).all()


@pytest.mark.parametrize(("method", "row"), [("range", 3663), ("bernstein", 10263)])
def test_when_vegas_first_beats_fivethirtyeight(games, method, row):
    assert savi.compare(games, **RIVALS, method=method).comparisons["first_decided"][0] + 1 == row


def printed(value, like):
    if like[0] in "<>":
        return like if (value > 100 if like == ">100" else value < 0.0001) else value
    return like if round(value, 4 if len(like.partition(".")[2]) == 4 else 3) == float(like) else value


def test_table_2_of_henzi_and_ziegel(airports, reference):
    from benchmarks.published import henzi_ziegel

    expected = pl.read_csv(
        reference / "expected/henzi_ziegel_table2.csv",
        schema_overrides={"e_a": pl.String, "dm_p_a": pl.String},
    )
    both = expected.join(henzi_ziegel(airports), on=["airport", "lead", "model_a", "model_b"], suffix="_ours")
    assert len(both) == 60
    for ours, theirs in (("e_a_ours", "e_a"), ("one_look_dm_p_a", "dm_p_a")):
        assert list(map(printed, both[ours], both[theirs])) == both[theirs].to_list()


def test_table_a1_of_the_thesis(airports):
    from benchmarks.published import TABLE_A1, table_a1

    ours = table_a1(airports)
    assert len(ours) == len(TABLE_A1) == 20
    for key, theirs in TABLE_A1.items():
        assert list(map(printed, ours[key], theirs)) == theirs, key


def test_the_larger_ensemble_is_better(reference):
    path = reference / "data/brussels_ensemble.csv"
    done = savi_command(
        "compare",
        path,
        "--forecasts",
        "fifty=p1..p50,five=p1..p5",
        "--outcome",
        "obs",
        "--time",
        "date",
        "--score",
        "crps",
    )
    assert "fifty vs five: fifty has been better on average." in done.out
    data = pl.read_csv(path, infer_schema_length=None)
    members = data.select(pl.exclude("date", "obs")).to_numpy()
    direct = (
        np.abs(members - data["obs"].to_numpy()[:, None]).mean()
        - np.abs(members[:, None] - members[..., None]).mean() / 2
    )
    result = savi.compare(
        data, forecasts={"fifty": "p1..p50", "five": "p1..p5"}, outcome="obs", time="date", score="crps"
    )
    assert result.comparisons["loss_a"].item() == pytest.approx(direct)
    assert result.comparisons["guarantee"].item() == "finite-sample"


@pytest.mark.parametrize("method", ["adaptive", "long_run"])
def test_the_sharper_methods_on_real_archives(method, airports, games, reference, engine):
    expected = pl.read_csv(reference / "expected/sharper.csv", infer_schema_length=None).filter(method=method)
    amounts = {"forecasts": ["hres", "ctr"], "outcome": "mm", "score": "absolute"}
    models = ["vegas", "fivethirtyeight", "laplace", "k29", "constant"]
    for case, data, options in (
        ("rain", airports, AIRPORTS),
        ("rain_pooled", airports, AIRPORTS | {"by": ["lead"]}),
        ("mm", airports, AIRPORTS | amounts),
        ("mlb_by_date", games, {"forecasts": models, "outcome": "y", "time": "date", "by": []}),
    ):
        if engine == "polars" or case == "rain_pooled":
            own = expected.filter(case=case).drop("case", *{"airport", "lead"} - set(options["by"]))
            with savi.compare(data, **options, method=method, engine=engine) as result:
                assert_matches(result.comparisons, own, 1e-7)


def test_long_run_makes_seven_discoveries_on_the_pooled_airports(airports):
    found = savi.compare(airports, **AIRPORTS | {"by": "lead"}, method="long_run").comparisons["discovery"]
    assert (found.count(), len(found)) == (7, 15)
