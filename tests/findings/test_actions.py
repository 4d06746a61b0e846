"""With a champion: the model to use in each group, and the alarms."""

import datetime

import numpy as np
import polars as pl
import pytest
import xarray as xr

import savi_spark as savi
from tests import naive_actions
from tests.findings.test_guard import frame
from tests.helpers import AIRPORTS, OPTIONS, archive, assert_same, flags, local, once_on_spark, savi_command

CASES = {
    "rain": AIRPORTS | {"champion": "hclr"},
    "mm": AIRPORTS | {"forecasts": ["hres", "ctr"], "outcome": "mm", "score": "squared", "champion": "hres"},
}
PLAIN = {
    "forecasts": ["old", "new"],
    "outcome": "y",
    "time": "t",
    "by": ["g"],
    "score": "absolute",
    "champion": "old",
}


def broken(airports):
    is_late = pl.col("date") >= datetime.date(2016, 1, 1)
    return airports.with_columns(
        pl.when(is_late).then(1 - pl.col("hclr")).otherwise("hclr").alias("hclr"),
        pl.col("hres") + 3 * is_late,
    )


def assert_expected(name, case, found, reference):
    expected = (
        pl.read_csv(reference / f"expected/{name}.csv", try_parse_dates=True).filter(case=case).drop("case")
    )
    found = local(found).select(expected.columns)
    assert_same(found.sort(expected.columns), expected.sort(expected.columns), check_dtypes=False)


@pytest.mark.parametrize(("case", "engine"), once_on_spark(*reversed(CASES)))
def test_the_airports_give_the_expected_tables(case, airports, reference, engine):
    alarms = savi.compare(broken(airports), **CASES[case], engine=engine).alarms
    assert alarms.columns == ["airport", "lead", "rival", "date", "began"]
    assert_expected("alarms", case, alarms, reference)
    choices = savi.compare(airports, **CASES[case], family="lead", engine=engine).choices
    assert choices.columns == ["airport", "lead", "model", "expected_gain", "proven", "last_alarm"]
    assert_expected("choices", case, choices, reference)


def fleet(groups=12, rounds=200, seed=0):
    """The new model is far better in the first groups, and worse in the last. In 11 the old one breaks."""
    random, size = np.random.default_rng(seed), (groups, rounds)
    y = random.normal(10, 3, size)
    old = y + random.normal(0, 1, size)
    old[11:, 150:] += 4
    return {"y": y, "old": old, "new": y + random.normal(0, np.linspace(0.3, 1.4, groups)[:, None], size)}


@pytest.mark.parametrize(("order", "engine"), once_on_spark(1, -1))
def test_choices_and_alarms_are_those_of_a_naive_loop(order, engine, monkeypatch):
    from savi_spark.engines import computing

    monkeypatch.setattr(computing, "MOST_LOCAL_BYTES", 0)
    columns = fleet()
    columns["y"][3, 10:] = columns["y"][4] = np.nan
    options = PLAIN | {
        "forecasts": PLAIN["forecasts"][::order],
        "lag": 2,
        "patience": 20,
        "method": "adaptive",
    }
    result = savi.compare(frame(**columns).fill_nan(None), **options, engine=engine)
    old, new = (np.abs(columns[name] - columns["y"]) for name in ("old", "new"))
    gains = naive_actions.gains(
        [(a[~np.isnan(a)], b[~np.isnan(b)]) for a, b in zip(old, new, strict=True)], 2
    )
    alarms = [
        (g, "new", *own)
        for g in range(12)
        for own in naive_actions.alarms(new[g] - old[g], abs(columns["new"] - columns["old"])[g], 2, 20 * 16)
    ]
    assert local(result.alarms).sort("g", "t").rows() == alarms
    choices, proofs = local(result.choices), dict(local(result.comparisons).select("g", "discovery").rows())
    np.testing.assert_allclose(choices["expected_gain"], np.maximum(gains, 0), rtol=1e-9)
    assert choices["model"].to_list() == ["new" if gain > 0 else "old" for gain in gains]
    assert choices["proven"].to_list() == [
        gain > 0 and proofs.get(g) == "new" for g, gain in enumerate(gains)
    ]
    assert choices["last_alarm"].to_list() == [
        max((own[2] for own in alarms if own[0] == g), default=None) for g in range(12)
    ]
    assert 0 < choices["proven"].sum() < (choices["model"] == "new").sum() < 12
    assert f"raised {len(alarms)} alarms" in result.verdict


@pytest.mark.parametrize(
    "options", [{}, {"method": "bernstein", "margin": 0.01}, {"hypothesis": "every_round"}]
)
def test_a_champion_changes_no_other_table(options):
    with_it, without = (
        savi.compare(archive(gaps=0.05), **OPTIONS, **options, champion=own) for own in ("b", None)
    )
    for name in ("comparisons", "overall", "model_sets"):
        assert_same(getattr(with_it, name), getattr(without, name))
    assert (without.choices, without.alarms, len(with_it.choices)) == (None, None, 6)
    assert set(with_it.alarms["site"]) == {"north"}


def test_the_verdict_leads_with_alarms_and_calls_the_choices_advice(tmp_path):
    frame(**fleet()).write_csv(path := tmp_path / "fleet.csv")
    lines = savi_command("compare", path, *flags(PLAIN), "--output", tmp_path / "out").out.splitlines()
    result = savi.load(tmp_path / "out")
    switches = result.choices.filter(model="new")
    assert lines[0].startswith("Compared old and new") and f"raised {len(result.alarms)} alarms" in lines[2]
    assert lines[3].startswith("  Alarm: old has lately been worse than new at g=")
    assert lines[6].startswith(f"Advice, and no test: switching from old in {len(switches)} of 12 groups")
    assert f"{result.choices['expected_gain'].mean():.1%} of the loss" in lines[6]
    assert f"Proven: {switches['proven'].sum()} of those" in lines[6]
    assert result.verdict.splitlines()[:7] == lines[:7]
    result.report(tmp_path / "report.html")
    assert "Advice, and no test" in (tmp_path / "report.html").read_text()
    savi.compare(path, **PLAIN | {"champion": None}).write(tmp_path / "out")
    assert not len(pl.read_delta(str(tmp_path / "out/choices")))


def test_with_a_reference_it_watches_a_single_model():
    data = frame(**fleet()).filter(g=11)
    result = savi.compare(
        data, **PLAIN | {"forecasts": ["old"], "by": []}, reference=["climatology"], patience=20
    )
    first = result.alarms.row(0, named=True)
    assert first["rival"] == "climatology" and 140 <= first["began"] <= 155 and 150 < first["t"] < 175
    assert result.choices.select("model", "expected_gain").rows() == [("old", 0)]


def test_several_time_columns_and_names_that_clash_are_kept_apart(engine, tmp_path):
    data = frame(**fleet()).select(
        "y", "old", "new", rival="g", began=pl.col("t") // 10, step=pl.col("t") % 10
    )
    savi.compare(data, **PLAIN | {"by": ["rival"], "time": ["began", "step"]}, engine=engine).write(tmp_path)
    found, plain = savi.load(tmp_path), savi.compare(frame(**fleet()), **PLAIN)
    assert found.alarms.columns == ["rival_key", "rival", "began_key", "step", "began"]

    def joined(name):
        return 10 * pl.col(name).struct[0] + pl.col(name).struct[1]

    alarms = found.alarms.select(
        g="rival_key", rival="rival", t=10 * pl.col("began_key") + pl.col("step"), began=joined("began")
    )
    assert alarms.rows() == plain.alarms.rows() != []
    assert found.choices.select(joined("last_alarm")).rows() == plain.choices.select("last_alarm").rows()
    assert "Alarm: old" in found.verdict


def test_a_model_that_has_stopped_is_warned_of_as_champion_and_is_not_chosen():
    data = frame(**fleet()).with_columns(pl.when((pl.col("g") > 1) | (pl.col("t") < 190)).then("new"))
    result = savi.compare(data, **PLAIN)
    assert result.choices["model"].to_list()[:3] == ["old", "old", "new"] and "Warning" not in result.verdict
    verdict = savi.compare(data, **PLAIN | {"champion": "new"}).verdict
    assert "Warning: the champion 'new' has stopped forecasting in 2 groups, such as g=0." in verdict
    weekly = frame(**fleet()).with_columns(pl.when(pl.col("t") % 7 == 4).then("new"))
    assert "Warning" not in savi.compare(weekly, **PLAIN | {"champion": "new"}).verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"champion": "olt"}, "The champion 'olt' is not one of the models. Did you mean 'old'"),
        ({"forecasts": ["old"]}, "The champion 'old' has no rival"),
        ({"forecasts": ["old", "new", "never"], "champion": "never"}, "The champion 'never' has no rival"),
        ({"forecasts": ["old", "new"], "baseline": "never"}, "The champion 'old' has no rival"),
        ({"champion": None, "patience": 30}, "--patience has no effect without --champion"),
        (
            {"forecasts": ["old"], "champion": None, "reference": ["blend"]},
            "blend is the mean of two forecasts",
        ),
    ],
)
def test_a_champion_that_cannot_be_watched_is_refused_by_name(options, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(frame(**fleet()).with_columns(never=pl.lit(None, pl.Float64)), **PLAIN | options)


BLENDS = {
    "brier": (["a", "b"], "y", (pl.col("a") + pl.col("b")) / 2),
    "crps": (
        ["us", "vs"],
        "amount",
        pl.when(pl.col("u").is_not_null(), pl.col("v").is_not_null()).then(pl.concat_list("us", "vs")),
    ),
    "rps": (
        ["p", "q"],
        "class",
        pl.concat_list((pl.col("p").list[k] + pl.col("q").list[k]) / 2 for k in range(3)),
    ),
}


@pytest.mark.parametrize(("score", "engine"), once_on_spark(*BLENDS))
def test_blend_is_the_mean_of_the_forecasts_or_all_their_members(score, engine):
    forecasts, outcome, by_hand = BLENDS[score]
    data = archive(days=40, copies=12, gaps=0.05).with_columns(
        us=pl.when(pl.col("u").is_not_null()).then(
            pl.concat_list("u", pl.col("u") + 1).list.head(1 + pl.col("copy") % 2)
        ),
        vs=pl.when(pl.col("v").is_not_null()).then(pl.concat_list("v", pl.col("v") - 1, pl.col("v") - 2)),
        **{"class": pl.col("copy") % 3},
        **{
            name: pl.concat_list(pl.col(own) / 2, pl.col(own) / 2, 1 - pl.col(own))
            for name, own in ("pa", "qb")
        },
    )
    options = OPTIONS | {"forecasts": forecasts, "outcome": outcome, "score": score}
    found = savi.compare(data, **options, reference=["blend"], engine=engine)
    expected = savi.compare(
        data.with_columns(blend=by_hand), **options | {"forecasts": [*forecasts, "blend"]}
    )
    assert_same(found.comparisons, expected.comparisons)


def test_a_blend_of_directions_goes_the_short_way_round():
    data = frame(y=np.zeros((1, 30)), old=350.0, new=10.0)
    losses = savi.compare(data, **PLAIN | {"score": "angle"}, reference=["blend"]).comparisons["loss_b"]
    np.testing.assert_allclose(losses, [10, 0, 0], atol=1e-9)


@pytest.mark.parametrize(("by", "engine"), once_on_spark([], ["cell"]))
def test_a_grid_gives_the_tables_of_its_rows_and_its_persistence_is_no_part_of_a_blend(by, engine):
    columns = fleet(groups=20)
    days = np.datetime64("2024-01-01") + np.arange(200)
    grid = xr.Dataset(
        {name: (("cell", "time"), own) for name, own in columns.items()},
        {"time": days.astype("M8[ns]"), "cell": np.arange(20)},
    )
    columns["persistence"] = np.hstack([np.full((20, 1), np.nan), columns["y"][:, :-1]])
    rows = (
        frame(**columns, blend=(columns["old"] + columns["new"]) / 2, time=days.astype("M8[us]"))
        .fill_nan(None)
        .rename({"g": "cell"})
    )
    options = PLAIN | {"time": "time", "by": by, "lag": 1}
    found = savi.compare(grid, **options, reference=["persistence", "blend"], engine=engine)
    expected = savi.compare(rows, **options | {"forecasts": ["old", "new", "persistence", "blend"]})
    assert len(expected.alarms)
    for name in ("alarms", "choices"):
        ours, right = (
            local(getattr(own, name)).with_columns(pl.col(pl.Datetime, pl.Date).cast(pl.Date))
            for own in (found, expected)
        )
        assert_same(ours, right, check_dtypes=False)


def test_groups_that_the_first_rows_do_not_show_still_share_the_patience(monkeypatch):
    from savi_spark.routing import fold_input

    data = frame(**fleet()).filter((pl.col("g") < 4) | (pl.col("t") > 50))
    expected = savi.compare(data, **PLAIN).alarms
    monkeypatch.setattr(fold_input, "_ROWS_GLANCED", 40)
    assert savi.compare(data, **PLAIN).alarms.rows() == expected.rows() != []
