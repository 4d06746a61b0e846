"""Every option, on both engines, against the naive loops."""

import polars as pl
import pytest

import savi_spark as savi
from tests import naive
from tests.helpers import OPTIONS, archive, assert_matches, assert_same, local

AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount"}
SOFT = archive(1, gaps=0.05).with_columns(pl.col("a", "b", "c").clip(0.01, 0.99))
CASES = {
    "pooled": (
        archive(0, copies=3, gaps=0.1),
        {"weight": "w", "where": "chosen", "paths": 7, "family": ["lead"]},
    ),
    "bernstein": (
        SOFT,
        {"method": "bernstein", "baseline": "c", "v_opt": 3, "alpha": 0.2, "correction": "fwer"},
    ),
    "hoeffding": (
        SOFT,
        {"method": "hoeffding", "score": "zero_one", "lag_step": 2, "lag_offset": 1, "correction": "none"},
    ),
    "units": (SOFT, AMOUNTS | {"score": "pinball:0.9", "paths": True, "lasting": True, "by": [], "lag": 2}),
    "asymptotic": (SOFT, AMOUNTS | {"score": "squared", "min_rounds": 30, "paths": 20}),
    "adaptive": (
        archive(4, copies=2, gaps=0.05),
        {"method": "adaptive", "paths": 40, "margin": 0.1, "skill": True, "family": ["lead"]},
    ),
    "long run": (
        SOFT,
        {"method": "long_run", "min_rounds": 30, "paths": 40, "margin": 0.05, "lasting": True, "skill": True},
    ),
    "periodwise": (SOFT, {"hypothesis": "periodwise", "score": "log", "paths": 50}),
    "every round": (
        SOFT,
        {"hypothesis": "every_round", "alternative": [0.6, 1.0], "by": ["lead"], "weight": "w"},
    ),
}
MORE = {
    "default": (archive(2), {}),
    "spherical": (SOFT, {"score": "spherical", "lasting": True, "correction": "fwer"}),
    "lasting alone": (SOFT, {"lasting": True, "correction": "none"}),
    "log at 0 and 1": (archive(3), {"score": "log"}),
    "absolute": (SOFT, AMOUNTS | {"score": "absolute", "paths": True}),
    "adaptive with units": (SOFT, AMOUNTS | {"method": "adaptive", "score": "absolute", "paths": 3}),
    "adaptive with units at a v_opt": (
        SOFT,
        AMOUNTS | {"method": "adaptive", "score": "pinball:0.9", "v_opt": 50},
    ),
    "adaptive with a bound": (SOFT, {"method": "adaptive", "score": "loss", "outcome": None, "bound": 2}),
    "adaptive and lasting": (SOFT, {"method": "adaptive", "score": "log", "lasting": True, "margin": 0.3}),
    "long run without a range": (
        SOFT,
        AMOUNTS | {"method": "long_run", "score": "squared", "tuned_for": 200},
    ),
    "a margin": (SOFT, {"margin": 0.15, "correction": "fwer", "baseline": "b"}),
    "a margin alone": (SOFT, {"margin": 0.15, "correction": "none", "method": "bernstein"}),
    "a lasting margin": (SOFT, AMOUNTS | {"margin": 3, "lasting": True, "score": "absolute"}),
    "limits": (SOFT, AMOUNTS | {"score": "squared:0,60"}),
    "losses with a bound": (SOFT, {"score": "loss", "outcome": None, "bound": 2}),
    "asymptotic at a v_opt": (SOFT, {"method": "asymptotic", "v_opt": 2, "min_rounds": 10}),
    "periodwise bernstein": (SOFT, {"hypothesis": "periodwise", "method": "bernstein"}),
    "periodwise with units": (SOFT, AMOUNTS | {"hypothesis": "periodwise", "score": "absolute"}),
    "periodwise asymptotic": (
        SOFT,
        AMOUNTS | {"hypothesis": "periodwise", "score": "squared", "min_rounds": 20},
    ),
    "dominance": (
        SOFT,
        {"hypothesis": "every_round", "score": "dominance", "where": "chosen", "paths": True},
    ),
    "every round of amounts": (SOFT, AMOUNTS | {"hypothesis": "every_round", "score": "absolute"}),
}


def check(data, options, engine):
    options = OPTIONS | options
    with savi.compare(data, **options, engine=engine) as result:
        for name, expected in naive.compare(data, **options).items():
            assert_matches(getattr(result, name), expected)


@pytest.mark.parametrize("case", CASES)
def test_on_both_engines(case, engine):
    check(*CASES[case], engine)


@pytest.mark.parametrize("case", MORE)
def test_further_combinations(case):
    check(*MORE[case], "polars")


def test_the_cases_reach_every_kind_of_verdict():
    tables = naive.compare(CASES["pooled"][0], **OPTIONS | CASES["pooled"][1])
    kinds = tables["comparisons"].select(pl.col("winner").is_null(), pl.col("discovery").is_null()).unique()
    assert len(kinds) == 3
    assert tables["model_sets"]["in_set"].n_unique() == 2


def test_the_columns_are_the_documented_ones():
    result = savi.compare(SOFT, **OPTIONS, paths=True, family="lead")
    assert " ".join(result.comparisons.columns) == (
        "site lead model_a model_b rows rounds skipped first_time last_time loss_a loss_b advantage lower "
        "upper variance log_e_a log_e_b e_a e_b p_a p_b winner first_decided discovery adjusted_lower "
        "adjusted_upper method hypothesis lag guarantee"
    )
    assert (
        " ".join(result.overall.columns)
        == "lead model_a model_b groups log_e_a log_e_b e_a e_b discoveries_a discoveries_b"
    )
    assert " ".join(result.model_sets.columns) == "site lead model in_set"
    assert (
        " ".join(result.paths.columns)
        == "site lead model_a model_b day rounds advantage lower upper variance log_e_a log_e_b"
    )


def test_references_and_classical_columns_equal_those_on_arrays(engine):
    data = archive(4, gaps=0.1, sites=["north"])
    options = OPTIONS | {"forecasts": ["a"], "classical": True}
    names = {
        "climatology": savi.references.climatology,
        "persistence": savi.references.persistence,
        "k29": savi.references.k29,
    }
    found = savi.compare(data, **options, reference=list(names), engine=engine).comparisons
    filled = pl.concat(
        group.with_columns(
            pl.Series(name, make(group["y"].to_numpy(), lag=lead)) for name, make in names.items()
        )
        for (lead,), group in data.group_by("lead")
    )
    assert_same(found, savi.compare(filled, **options | {"forecasts": ["a", *names]}).comparisons)
    own = filled.filter(lead=3)
    x = ((own["k29"] - own["y"]) ** 2 - (own["a"] - own["y"]) ** 2).to_numpy()
    row = local(found).filter(lead=3, model_a="a", model_b="k29")
    assert row["one_look_dm_p_a"].item() == pytest.approx(
        savi.stats.one_look_tests(x, lag=3)["one_look_dm_p_a"][0]
    )


def test_several_time_columns_order_the_rounds(engine):
    data = archive(5, days=40, copies=2).with_columns(step=pl.col("day").cast(pl.Int64) * 2 + pl.col("copy"))
    found = local(
        savi.compare(data.reverse(), **OPTIONS | {"time": ["day", "copy"]}, engine=engine).comparisons
    )
    expected = naive.compare(data, **OPTIONS | {"time": "step"})["comparisons"]
    steps = [
        pl.col(name).struct["day"].cast(pl.Int64) * 2 + pl.col(name).struct["copy"]
        for name in ("first_time", "last_time", "first_decided")
    ]
    assert_matches(
        found.with_columns(first_time=steps[0], last_time=steps[1], first_decided=steps[2]), expected
    )


def test_an_alternative_column_bets_on_one_side_only():
    data = SOFT.with_columns(eta=0.75 * pl.col("a") + 0.25 * pl.col("b"))
    options = OPTIONS | {"forecasts": ["a", "b"], "hypothesis": "every_round"}
    by_column, by_weight = (
        savi.compare(data, **options, alternative=own).comparisons for own in ("eta", 0.75)
    )
    assert by_column["log_e_a"].to_list() == pytest.approx(by_weight["log_e_a"].to_list())
    assert by_column["log_e_b"].to_list() == [0] * 6


@pytest.mark.parametrize("boundary", ["stitching", "robbins"])
def test_other_boundaries_change_the_interval_and_the_winner_but_no_e_value(boundary):
    usual, other = (savi.compare(SOFT, **OPTIONS, boundary=own, paths=True) for own in ("mixture", boundary))
    table = other.comparisons.filter(lead=1)
    if boundary == "stitching":
        u = savi.stats.stitching_boundary(table["variance"], 10, 0, 40)
    else:
        u = savi.stats.robbins_boundary(table["variance"], naive.rho_of(10, 0.05), 20)
    assert (table["upper"] - table["advantage"]).to_list() == pytest.approx(u / table["rounds"].to_numpy())
    assert other.comparisons["log_e_a"].equals(usual.comparisons["log_e_a"])
    key, excludes = ["site", "lead", "model_a", "model_b"], (pl.col("lower") > 0) | (pl.col("upper") < 0)
    first = other.paths.group_by(key, maintain_order=True).agg(pl.col("day").filter(excludes).min())
    assert first["day"].to_list() == other.comparisons["first_decided"].to_list()
    assert other.comparisons.select(excludes == pl.col("winner").is_not_null()).to_series().all()


def test_the_frame_that_goes_in_comes_out():
    data = archive(days=10).with_columns(pl.col("site").cast(pl.Categorical), pl.col("lead").cast(pl.UInt8))
    data = data.with_columns(pl.col("day").cast(pl.Datetime("ns")).dt.replace_time_zone("Asia/Tokyo"))
    expected = savi.compare(data, **OPTIONS).comparisons
    assert expected.select("site", "lead", "last_time").dtypes == data.select("site", "lead", "day").dtypes
    assert expected["last_time"].max() == data["day"].max()
    for other in (data.lazy(), data.to_arrow()):
        assert_same(savi.compare(other, **OPTIONS).comparisons, expected)
    from_pandas = savi.compare(data.to_pandas().set_index("day"), **OPTIONS).comparisons
    assert type(from_pandas).__module__.startswith("pandas")
    assert from_pandas["log_e_a"].tolist() == expected["log_e_a"].to_list()


def test_a_key_named_like_a_result_column_is_renamed_with_a_note():
    result = savi.compare(SOFT.rename({"lead": "lag"}), **OPTIONS | {"by": ["site", "lag"], "lag": "lag"})
    assert result.comparisons["lag_key"].equals(result.comparisons["lag"])
    assert any("'lag_key'" in note for note in result.notes)
