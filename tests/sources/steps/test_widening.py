import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines.polars import stretches
from tests import naive
from tests.helpers import AIRPORTS, OPTIONS, archive, assert_matches, assert_same, local, savi_command
from tests.scores.test_scores import LEVELS, WIS, vector_table

LONG = {"model": "model", "value": "p"}


def melted(data, models=("a", "b", "c")):
    return data.unpivot(
        list(models),
        index=[name for name in data.columns if name not in models],
        variable_name="model",
        value_name="p",
    ).drop_nulls("p")


def test_the_wide_and_long_airports_give_equal_tables(airports, engine):
    long = melted(airports, AIRPORTS["forecasts"])
    outcomes = airports.select("airport", pl.col("date").alias("when"), "rain").unique()
    found = savi.compare(
        long.drop("rain"), **AIRPORTS, **LONG, outcomes=outcomes, on=["airport", "date=when"], engine=engine
    )
    wide = savi.compare(airports, **AIRPORTS)
    for name in ("comparisons", "overall", "model_sets"):
        assert_same(getattr(found, name), getattr(wide, name))
    assert_same(savi.compare(long, **AIRPORTS, **LONG).comparisons, wide.comparisons)


@pytest.fixture
def in_short_stretches(monkeypatch):
    monkeypatch.setattr(stretches, "ROWS_TAKEN_WHOLE", 0)
    monkeypatch.setattr(stretches, "STRETCH_ROWS", 17)


@pytest.mark.parametrize("order", [["day"], ["day", "model"], ["model", "day"], ["site", "p"]])
@pytest.mark.parametrize("rows_a_stretch", [1, 17, 36, 500])
def test_a_stretch_at_a_time_in_any_order(order, rows_a_stretch, in_short_stretches, monkeypatch):
    monkeypatch.setattr(stretches, "STRETCH_ROWS", rows_a_stretch)
    data = archive(days=25, copies=2, gaps=0.1).filter(pl.any_horizontal(pl.col("a", "b", "c").is_not_null()))
    options = OPTIONS | {"time": ["day", "copy"], "weight": "w"}
    found = savi.compare(melted(data).sort(order), **options, **LONG)
    assert_same(found.comparisons, savi.compare(data, **options).comparisons)


def test_a_table_in_time_order_is_never_held_whole(in_short_stretches):
    rows, seen = melted(archive(days=40)).sort("day"), []
    made = list(stretches.map_stretches(rows.lazy(), ["day"], lambda part: seen.append(len(part)) or part))
    assert pl.concat(made).equals(rows)
    assert max(seen) <= 2 * 18


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda row: row, r"(?s)more than one forecast in 1 place:.*day=2024-01-30, model=a: 2 rows"),
        (
            lambda row: row.with_columns(model=pl.lit("d"), y=1 - pl.col("y")),
            r"(?s)'y' has conflicting.*day=2024-01-30",
        ),
        (lambda row: row.with_columns(day=pl.lit(None, pl.Date)), "'day' has missing times"),
    ],
)
def test_a_clash_late_in_the_table_is_named(change, message, in_short_stretches):
    rows = melted(archive(days=30))
    extra = change(rows.filter(model="a").tail(1))
    with pytest.raises(savi.InputError, match=message):
        savi.compare(
            pl.concat([rows, extra]).sort("day", nulls_last=True), **OPTIONS | LONG | {"forecasts": None}
        )


def test_models_are_found_pooled_rows_need_ids_and_the_overlap_is_reported():
    data = archive(days=30, copies=2, gaps=0.1).filter(pl.any_horizontal(pl.col("a", "b", "c").is_not_null()))
    options = OPTIONS | LONG | {"forecasts": None, "weight": "w"}
    result = savi.compare(melted(data), **options, ids="copy")
    assert_same(result.comparisons, savi.compare(data, **OPTIONS, weight="w").comparisons)
    both = len(data.drop_nulls(["a", "b", "y"]).filter(pl.col("w") > 0))
    assert any(f"a and b {both} ({both / len(data):.1%})" in note for note in result.notes)
    with pytest.raises(
        savi.InputError,
        match=r"(?s)more than one forecast in \d+ places:.*day=2024-01-01, model=a: 2 rows, from .*--ids",
    ):
        savi.compare(melted(data), **options)


def test_conflicting_outcomes_are_refused_with_their_rows():
    data = archive(days=5, leads=(1,))
    long = (
        melted(data)
        .with_row_index()
        .with_columns(y=pl.when(pl.col("index") == 1).then(1 - pl.col("y")).otherwise("y"))
    )
    with pytest.raises(
        savi.InputError,
        match="'y' has conflicting values in 1 place:\n"
        "  site=south, lead=1, day=2024-01-01: 3 rows, from 0 to 1",
    ):
        savi.compare(long, **OPTIONS, **LONG)
    with pytest.raises(
        savi.InputError, match="'y' has conflicting values in 1 place:\n  site=south, day=2024-01-01"
    ):
        savi.compare(data.drop("y"), **OPTIONS, outcomes=long, on=["site", "day"])
    with pytest.raises(savi.InputError, match=r"no model 'cc'. Did you mean 'c'"):
        savi.compare(melted(data), **OPTIONS | {"forecasts": ["a", "cc"]}, **LONG)


def test_a_wide_table_joins_outcomes_spelled_another_way(tmp_path):
    data = archive(days=40, leads=(1,), gaps=0.1)
    data.select(pl.col("day").dt.strftime("%d.%m.%Y"), "site", "y").drop_nulls("y").write_csv(
        tmp_path / "truth.csv"
    )
    found = savi.compare(data.drop("y"), **OPTIONS, outcomes=tmp_path / "truth.csv", on=["day", "site"])
    assert_same(found.comparisons, savi.compare(data, **OPTIONS).comparisons)


@pytest.mark.parametrize(
    ("name", "members", "options"),
    [
        (WIS, LEVELS.tolist(), {"score": "wis"}),
        ("crps", list(range(7)), {"score": "crps"}),
        ("rps/4", list("dcba"), {"score": "rps", "classes": list("dcba")}),
    ],
)
def test_a_member_column_holds_levels_members_or_classes(name, members, options):
    data = vector_table(name)[0].select("t", "y", "a", "b")
    expected = savi.compare(
        data, forecasts=["a", "b"], outcome="y", time="t", score=name.removesuffix("/4")
    ).comparisons
    if "classes" in options:
        data = data.with_columns(pl.col("y").replace_strict(dict(enumerate(members))))
    as_lists = melted(data, "ab")
    rows = as_lists.with_columns(member=pl.lit(members).list.head(pl.col("p").list.len())).explode(
        "p", "member"
    )
    assert_same(
        savi.compare(
            rows.sample(fraction=1, shuffle=True, seed=0),
            **LONG,
            member="member",
            outcome="y",
            time="t",
            **options,
        ).comparisons,
        expected,
    )
    assert_same(
        savi.compare(
            as_lists, **LONG, outcome="y", time="t", **options | {"score": name.removesuffix("/4")}
        ).comparisons,
        expected,
    )


@pytest.mark.parametrize(("step", "lags"), [(1, [1, 2, 3, 4]), (2, [1, 1, 2, 2]), (6, [1, 1, 1, 1])])
def test_nixtla_horizons_and_lags_follow_from_the_cutoffs(step, lags):
    data, random = nixtla_table(step), np.random.default_rng(0)
    result = savi.compare(
        data.drop("horizon").sample(fraction=1, shuffle=True, seed=int(random.integers(9))),
        layout="nixtla",
        forecasts=["ETS", "Naive"],
    )
    options = {"forecasts": ["ETS", "Naive"], "outcome": "y", "time": "ds", "score": "absolute"}
    assert_matches(
        result.comparisons,
        naive.compare(data, **options, by=["unique_id", "horizon"], lag="horizon", lag_step=step)[
            "comparisons"
        ],
    )
    assert result.comparisons["lag"].to_list() == lags * 2


def nixtla_table(step):
    months = pl.date_range(pl.date(2000, 1, 1), pl.date(2030, 1, 1), "1mo", eager=True)
    rows = [
        (name, months[cut + h], months[cut], h)
        for name in "pq"
        for cut in range(0, 40 * step, step)
        for h in range(1, 5)
    ]
    noise = dict(
        zip(("y", "ETS", "Naive"), np.random.default_rng(step).normal(size=(3, len(rows))), strict=True)
    )
    return pl.DataFrame(rows, ["unique_id", "ds", "cutoff", "horizon"], orient="row").with_columns(**noise)


def test_nixtla_pooled_over_horizons_on_both_engines(engine):
    data = nixtla_table(2)
    found = savi.compare(
        data.drop("horizon"), layout="nixtla", forecasts=["ETS", "Naive"], by="unique_id", engine=engine
    )
    expected = naive.compare(
        data, forecasts=["ETS", "Naive"], outcome="y", time="ds", score="absolute", by=["unique_id"], lag=4
    )
    assert_matches(found.comparisons, expected["comparisons"])


def test_the_flu_hub(reference, engine):
    hub = reference / "data/flu_hub"
    done = savi_command("compare", hub, "--by", "location,horizon", "--format", "csv", "--engine", engine)
    table = local(pl.read_csv(done.out.encode()))
    assert len(table) == 4 * 4 * 3
    assert (table["lag"] == table["horizon"] + 1).all()
    rows = pl.concat(
        pl.read_csv(path, schema_overrides={"value": pl.Float64})
        for path in (hub / "model-output/epiENGAGE-baseline").iterdir()
    )
    rows = rows.join(
        pl.read_csv(hub / "target-data/oracle-output.csv", infer_schema_length=None),
        on=["target_end_date", "location", "target"],
    )
    miss, level = pl.col("oracle_value") - pl.col("value"), pl.col("output_type_id")
    by_hand = (
        rows.group_by("location", "horizon")
        .agg(wis=2 * pl.max_horizontal(level * miss, (level - 1) * miss).mean())
        .sort("location", "horizon")
    )
    assert table["loss_a"][::3].to_list() == pytest.approx(by_hand["wis"].to_list())


@pytest.mark.parametrize("score", ["wis", "wis:0.25,0.75"])
def test_rows_without_a_forecast_may_have_text_for_their_level(score, engine, tmp_path):
    cases = pl.DataFrame({"t": range(30)}).with_columns(y=pl.col("t") % 7)
    rows = pl.concat(
        cases.with_columns(model=pl.lit(model), level=level, q=3 + width * (level - 0.5))
        for model, width in (("a", 4), ("b", 20))
        for level in (0.25, 0.75)
    )
    only_outcomes = pl.DataFrame({"t": [-2, -1], "y": [3, 4]})
    pl.concat([only_outcomes, rows], how="diagonal").write_csv(tmp_path / "in.csv", null_value="NA")
    options = {"model": "model", "value": "q", "member": "level", "outcome": "y", "time": "t", "score": score}
    with savi.compare(tmp_path / "in.csv", **options, engine=engine) as found:
        assert_same(found.comparisons, savi.compare(rows, **options).comparisons)
