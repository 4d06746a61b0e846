"""Hubs and backtests as they are really kept."""

import datetime
import json

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same, local
from tests.sources.steps.test_widening import nixtla_table

START = datetime.date(2023, 1, 7)
CATEGORIES = ["down", "flat", "up"]


def hub(
    folder,
    gap=7,
    unit=7,
    horizons=(0, 2),
    date="target_end_date",
    change=lambda model, rows: rows,
    forms=None,
):
    """Each model's quantiles lie evenly about the outcome, at a width of its own."""
    for model, width in (("t-a", 1.0), ("t-b", 2.0)):
        (folder / "model-output" / model).mkdir(parents=True)
        rows = pl.DataFrame(
            {
                "reference_date": START + datetime.timedelta(gap * index),
                "target": "inc",
                "horizon": horizon,
                date: START + datetime.timedelta(gap * index + unit * horizon),
                "location": "01",
                "output_type": "quantile",
                "output_type_id": str(level),
                "value": 10 + width * 4 * (level - 0.5),
            }
            for index in range(30)
            for horizon in horizons
            for level in (0.25, 0.5, 0.75)
        )
        form = (forms or {}).get(model, "csv")
        getattr(change(model, rows), "write_" + form.replace("arrow", "ipc"))(
            folder / f"model-output/{model}/all.{form}"
        )
    days = [START + datetime.timedelta(index) for index in range(300)]
    (folder / "target-data").mkdir()
    pl.DataFrame({"location": "01", date: days, "target": "inc", "oracle_value": 10}).write_csv(
        folder / "target-data/oracle-output.csv"
    )
    return folder


def assert_plain(result):
    assert (
        result.comparisons.select("rows", "loss_a", "loss_b").rows()
        == [pytest.approx((30, 1 / 3, 2 / 3))] * 2
    )


@pytest.mark.parametrize("options", [{"forms": {"t-a": "arrow", "t-b": "parquet"}}, {"date": "target_date"}])
def test_arrow_submissions_and_the_other_name_of_the_date(options, tmp_path):
    assert_plain(savi.compare(hub(tmp_path, **options)))


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: (
            "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in text.split()) + "\n"
        ),
        lambda text: "\ufeff" + text,
        lambda text: text.replace("\n", "\n\n,,,,,,,\n", 3),
        lambda text: text.replace(",", ";"),
        lambda text: text.replace(",quantile,0.5,", ", quantile , 0.5 , ").replace(" quantile ", "quantile"),
        str.strip,
    ],
)
def test_a_submission_that_is_not_plain_gives_the_same(respell, tmp_path):
    hub(tmp_path)
    right = savi.compare(tmp_path).comparisons
    (path,) = tmp_path.glob("model-output/t-a/*")
    path.write_bytes(respell(path.read_text()).encode())
    assert_same(savi.compare(tmp_path).comparisons, right)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",inc,", ',"inc,', "quote|values"),
        (",10.0\n", ",ten\n", "'value' cannot be read"),
        (",10.0\n", ",10.0,1\n", "9 values"),
    ],
)
def test_a_broken_submission_is_named(old, new, message, tmp_path):
    hub(tmp_path)
    (path,) = tmp_path.glob("model-output/t-a/*")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(savi.InputError, match=message):
        savi.compare(tmp_path)


@pytest.mark.parametrize(("old", "new"), [("output_type,", "Output Type,"), (",quantile,", ",Quantile,")])
def test_rows_of_no_known_type_are_warned_of(old, new, tmp_path):
    hub(tmp_path)
    (path,) = tmp_path.glob("model-output/t-a/*")
    path.with_name("more.csv").write_text(path.read_text().replace(old, new))
    assert "rows of t-a are left out, whose output_type is" in savi.compare(tmp_path).verdict


def test_a_task_column_that_is_always_empty(tmp_path):
    hub(tmp_path, change=lambda model, rows: rows.select(pl.lit(None, pl.String).alias("age"), pl.all()))
    assert_plain(savi.compare(tmp_path))


def test_a_file_that_is_no_submission_is_warned_of(tmp_path):
    (hub(tmp_path) / "model-output/t-a/late.xlsx").write_text("")
    assert "late.xlsx" in savi.compare(tmp_path).verdict


def test_a_partitioned_oracle(tmp_path):
    oracle = hub(tmp_path) / "target-data/oracle-output.csv"
    for (place,), rows in pl.read_csv(oracle, infer_schema=False).group_by("location"):
        rows.drop("location").write_parquet(
            oracle.with_suffix("") / f"location={place}/0.parquet", mkdir=True
        )
    oracle.unlink()
    assert_plain(savi.compare(tmp_path))


def test_targets_without_a_date_and_unshared_levels_are_left_out_with_notes(tmp_path):
    def change(model, rows):
        peak = rows.filter(horizon=0).with_columns(target=pl.lit("peak"), horizon=None, target_end_date=None)
        extra = rows.filter(output_type_id="0.75").with_columns(output_type_id=pl.lit("0.9"))
        return pl.concat([rows, peak, *[extra] * (model == "t-b")], how="vertical_relaxed")

    assert_plain(result := savi.compare(hub(tmp_path, change=change)))
    assert "180 rows of peak" in "".join(result.notes)
    assert "0.25, 0.5, 0.75. Not: 0.9" in "".join(result.notes)


@pytest.mark.parametrize(
    ("gap", "unit", "horizons", "lags"),
    [
        (7, 7, (-1, 0, 3), [1, 1, 4]),
        (1, 7, (0, 1, 2), [1, 8, 15]),
        (7, 1, (0, 7, 14), [1, 2, 3]),
        (1, 7, (2,), [15]),
    ],
)
def test_the_lag_follows_from_the_dates(gap, unit, horizons, lags, tmp_path):
    hub(tmp_path, gap, unit, horizons)
    assert savi.compare(tmp_path).comparisons["lag"].to_list() == lags
    assert savi.compare(tmp_path, by="location").comparisons["lag"].item() == lags[-1]


def test_pmf_forecasts(tmp_path):
    def change(model, rows):
        chances = {"t-a": [0.2, 0.1, 0.7], "t-b": [0.6, 0.2, 0.2]}[model]
        position = pl.int_range(pl.len()) % 3
        return rows.with_columns(
            output_type=pl.lit("pmf"),
            output_type_id=position.replace_strict([0, 1, 2], ["flat", "down", "up"]),
            value=position.replace_strict([0, 1, 2], chances),
        )

    oracle = hub(tmp_path, change=change) / "target-data/oracle-output.csv"
    truth = pl.DataFrame({"output_type": "pmf", "output_type_id": CATEGORIES, "oracle_value": [0, 0, 1]})
    pl.read_csv(oracle, infer_schema=False).drop("oracle_value").join(truth, how="cross").write_csv(oracle)
    assert savi.compare(tmp_path, score="log").comparisons["loss_a"][0] == pytest.approx(-np.log(0.7))
    with pytest.raises(savi.InputError, match="needs the categories' order"):
        savi.compare(tmp_path, score="rps")
    (tmp_path / "hub-config").mkdir()
    task = {"output_type": {"pmf": {"output_type_id": {"required": CATEGORIES}}}}
    (tmp_path / "hub-config/tasks.json").write_text(json.dumps({"rounds": [{"model_tasks": [task]}]}))
    assert savi.compare(tmp_path, score="rps").comparisons["loss_a"][0] == pytest.approx(0.1**2 + 0.3**2)


def business_days():
    days = [day for day in (START + datetime.timedelta(index) for index in range(80)) if day.weekday() < 5]
    rows = [("p", days[cut + step], days[cut], step) for cut in range(45) for step in range(1, 5)]
    values = dict(
        zip(("y", "ETS", "Naive"), np.random.default_rng(0).normal(size=(3, len(rows))), strict=True)
    )
    return pl.DataFrame(rows, ["unique_id", "ds", "cutoff", "horizon"], orient="row").with_columns(**values)


def by_hand(rows, step):
    keys = {"forecasts": ["ETS", "Naive"], "outcome": "y", "time": "ds", "score": "absolute"}
    return savi.compare(rows, **keys, by=["unique_id", "horizon"], lag="horizon", lag_step=step).comparisons


@pytest.mark.parametrize(
    ("whole", "step"),
    [(nixtla_table(1), 1), (nixtla_table(2), 2), (nixtla_table(4), 4), (business_days(), 1)],
)
@pytest.mark.parametrize("share", [0, 0.1])
def test_a_missing_row_renumbers_no_horizon(whole, step, share):
    rows = whole.filter(np.random.default_rng(1).random(len(whole)) >= share)
    assert_same(savi.compare(rows.drop("horizon"), layout="nixtla").comparisons, by_hand(rows, step))


def test_renamed_columns_and_a_missing_row_on_both_engines(engine):
    rows = nixtla_table(2)[1:]
    renamed = rows.drop("horizon").rename({"unique_id": "store", "ds": "month", "y": "sales"})
    found = savi.compare(renamed, layout="nixtla", outcome="sales", engine=engine)
    assert_same(local(found.comparisons).rename({"store": "unique_id"}), by_hand(rows, 2))
    assert "series are taken from 'store'" in "".join(found.notes)


def test_nixtlas_intervals_are_found():
    ends = {
        f"{model}-{end}-{level}": pl.col(model) + sign * level / 100
        for model in ("ETS", "Naive")
        for end, sign in (("lo", -1), ("hi", 1))
        for level in (80, 95)
    }
    rows = nixtla_table(1).drop("horizon").with_columns(**ends)

    def losses(**options):
        return savi.compare(rows, layout="nixtla", **options).comparisons["loss_a"].to_list()

    named = {model: [f"{model}-lo-80", f"{model}-hi-80"] for model in ("ETS", "Naive")}
    assert losses(score="interval:0.8") == losses(score="interval:0.8", forecasts=named)
    named = {model: [f"{model}-lo-95", *columns, f"{model}-hi-95"] for model, columns in named.items()}
    assert losses(score="wis") == losses(score="wis:0.025,0.1,0.9,0.975", forecasts=named)
    with pytest.raises(savi.InputError, match=r"All models have: 0\.8, 0\.95"):
        losses(score="interval")
    with pytest.raises(savi.InputError, match="no column 'ETS-lo-90'"):
        losses(score="interval:0.9")
