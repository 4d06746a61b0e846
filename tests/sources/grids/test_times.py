"""Each source says by itself when its values are valid, and what period they cover."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import savi_spark as savi
from tests.helpers import local, once_on_spark
from tests.sources.grids.truths import (
    TIMES,
    assert_losses,
    compared,
    field,
    losses,
    mean_of_rounds,
    off_by_1_and_2,
    perfect,
    warnings,
    with_bounds,
)

Y = field()
RUNS = perfect(Y)
DAYS = pd.date_range("2023-01-01", periods=40)
DAILY = field(DAYS)
WEATHERBENCH = {"init_time": "time", "step": "prediction_timedelta"}


def test_the_order_of_the_models_changes_nothing():
    models = {"early": RUNS[:30].isel(lat=[0, 1]) + 1, "runs": RUNS - 2, "no_lead": Y + 3}
    seen = set()
    for order in itertools.permutations(models):
        rows = compared(Y, {name: models[name] for name in order}, by="step").comparisons.rows(named=True)
        sides = [(row, row[f"model_{side}"], round(row[f"loss_{side}"], 9)) for row in rows for side in "ab"]
        assert {(model, loss) for _, model, loss in sides} == {("early", 1), ("runs", 2), ("no_lead", 3)}
        counts = ("step", "rows", "rounds", "skipped", "lag")
        seen.add(frozenset((model, *(row[name] for name in counts)) for row, model, _ in sides))
    assert len(seen) == 1


def test_a_forecast_without_a_lead_whose_time_is_the_start_holds_at_every_lead():
    at_start = Y.rename(time="init_time")
    result = compared(Y, {"a": at_start, "b": RUNS + 2}, by="step")
    expected = abs(at_start - RUNS).mean(["init_time", "lat", "lon"])
    np.testing.assert_allclose(losses(result)[:, 0], expected)
    assert "a has no lead, and is read at the start time" in " ".join(result.notes)


@pytest.mark.parametrize("names", [{}, WEATHERBENCH])
@pytest.mark.parametrize("hours", [(12, 24), (0, 12, 24, 36), (0, 36)])
def test_outcomes_by_start_and_lead_in_a_source_of_their_own(names, hours):
    outcomes = perfect(Y, TIMES[:-3], hours).rename(names)
    result = compared(outcomes, off_by_1_and_2(RUNS.rename(names)))
    assert_losses(result, 1, 2)
    assert result.comparisons["rows"].item() == RUNS.size


def test_a_time_that_may_be_either_is_asked_about_and_the_answer_spares_marked_ones():
    unmarked = RUNS.rename(init_time="time")
    by_valid_time = Y.rename(time="valid_time").expand_dims(step=RUNS["step"])
    models = {"a": unmarked + 1, "b": by_valid_time - 2}
    with pytest.raises(savi.InputError, match="--time-is init"):
        compared(Y, models)
    assert_losses(compared(Y, models, time_is="init", strict=True), 1, 2)
    with pytest.raises(savi.InputError, match="--time-is init"):
        compared(unmarked, off_by_1_and_2(RUNS))


def test_weatherbench_names_beside_the_outcome_get_a_warning():
    runs = RUNS.rename(WEATHERBENCH)
    merged = xr.Dataset({"y": Y, **off_by_1_and_2(runs)})
    options = {"forecasts": ["a", "b"], "outcome": "y", "score": "mae"}
    assert "usually the start" in warnings(savi.compare(merged, **options))
    assert_losses(savi.compare(merged, **options, time_is="init", strict=True), 1, 2)


@pytest.mark.parametrize(("names", "engine"), once_on_spark({}, WEATHERBENCH))
def test_the_start_is_the_start_in_an_expression(names, engine):
    start = names.get("init_time", "init_time")
    models = {"a": RUNS + xr.where(RUNS["init_time"].dt.hour == 0, 1, 3), "b": RUNS - 2}
    models = {name: model.rename(names) for name, model in models.items()}
    options = {"filter": f"EXTRACT(hour FROM {start}) = 0", "since": "2023-01-05"}
    with compared(Y, models, **options, engine=engine) as found:
        midnight = {name: model.isel({start: slice(None, None, 2)}) for name, model in models.items()}
        expected = compared(Y, midnight, since="2023-01-05", lag=2)
        assert_losses(expected, 1, 2)
        same = (
            ["rounds", "rows", "loss_a", "loss_b", "lower"]
            if engine == "spark"
            else expected.comparisons.columns
        )
        assert local(found.comparisons).select(same).rows() == expected.comparisons.select(same).rows()


def test_derived_groups_of_starts_valid_times_and_places():
    models = {"a": RUNS + 1 + RUNS["init_time"].dt.hour + 100 * (RUNS["lat"] > 45), "b": RUNS - 2}
    derive = {"run": "hour(init_time)", "north": "lat > 45", "at": "hour(valid_time)"}
    rows = compared(Y, models, derive=derive, by=list(derive)).comparisons
    assert len(rows) == 8
    np.testing.assert_allclose(rows["loss_a"], 1 + rows["run"] + 100 * rows["north"].cast(int))


def test_the_start_serves_as_the_issue_time():
    with pytest.raises(savi.InputError, match="lag"):
        compared(Y, off_by_1_and_2(RUNS), issued="init_time", lag=1)
    assert_losses(compared(Y, off_by_1_and_2(RUNS), issued="init_time", by="step"), 1, 2)


@pytest.mark.parametrize(
    "options",
    [{"by": "lead"}, {"by": "step", "time": "forecast_reference_time"}, {"by": "time", "lag": "time"}],
)
def test_cf_files_with_a_scalar_start_and_valid_times(options, tmp_path):
    for name, runs in (off_by_1_and_2(RUNS[:4]) | {"seen": RUNS[:4]}).items():
        (tmp_path / name).mkdir()
        for index, run in enumerate(runs):
            start = run["init_time"].values
            run = run.rename(step="time", init_time="forecast_reference_time")
            run.assign_coords(time=start + run["time"].values).to_netcdf(tmp_path / name / f"{index}.nc")
    for outcomes in (Y, tmp_path / "seen"):
        result = compared(outcomes, {name: tmp_path / name for name in "ab"}, **options)
        assert_losses(result, 1, 2)
        assert result.comparisons.select(options["by"], "lag", "rounds").rows() == [(12, 1, 4), (24, 2, 4)]


def test_valid_times_that_the_lead_contradicts():
    stale = RUNS.assign_coords(valid_time=RUNS["init_time"] + 2 * RUNS["step"])
    assert "'valid_time' says otherwise" in warnings(compared(Y, off_by_1_and_2(stale)))
    to_the_end = ("time", 12 * np.arange(1, len(TIMES) + 1), {"units": "hours"})
    one_run = Y.assign_coords(forecast_reference_time=TIMES[0], forecast_period=to_the_end)
    assert_losses(compared(Y, off_by_1_and_2(one_run)), 1, 2)


def test_a_time_beside_valid_times_without_a_lead():
    a_day_on = RUNS.isel(step=1, drop=True).rename(init_time="time")
    result = compared(
        Y, off_by_1_and_2(a_day_on.assign_coords(valid_time=a_day_on["time"] + RUNS["step"].values[1]))
    )
    assert_losses(result, 1, 2)
    assert result.comparisons["lag"].item() == 2
    counted = Y.rename(time="counter").assign_coords(counter=("counter", np.zeros(len(TIMES)), {"axis": "T"}))
    dated = counted.assign_coords(centre=("counter", TIMES, {"standard_name": "time"}))
    assert_losses(compared(dated, off_by_1_and_2(dated)), 1, 2)


def test_a_time_that_is_a_scalar_variable(tmp_path):
    for index, at_time in enumerate(Y[:6]):
        time = ((), at_time["time"].values, {"standard_name": "time"})
        xr.Dataset({"t": at_time.drop_vars("time"), "seen": time}).to_netcdf(tmp_path / f"{index}.nc")
    assert_losses(compared(tmp_path, off_by_1_and_2(RUNS[:4])), 1, 2)


def test_runs_joined_along_their_valid_times_are_told_apart_by_their_leads():
    flat = RUNS.stack(record=["init_time", "step"]).reset_index("record")
    result = compared(Y, {"a": flat + 1, "b": RUNS - 2}, by="step")
    assert_losses(result, 1, 2)
    assert result.comparisons["rows"].sum() == RUNS.size


def test_an_outcome_that_is_copied_into_each_lead_s_file_is_not_counted_again(tmp_path):
    for index in range(2):
        xr.Dataset({"t": Y, **off_by_1_and_2(RUNS)}).isel(step=index).to_netcdf(tmp_path / f"{index}.nc")
    with pytest.raises(savi.InputError, match="Keep one outcome for each time"):
        savi.compare(tmp_path, forecasts=["a", "b"], outcome="t", by="step", score="mae")


def test_a_mask_that_changes_from_one_run_s_file_to_the_next(tmp_path):
    runs = xr.Dataset(off_by_1_and_2(RUNS[:4]))
    runs["chosen"] = runs["lat"] > 35 + 5 * xr.DataArray(range(4), dims="init_time")
    for index in range(4):
        runs.isel(init_time=index).to_netcdf(tmp_path / f"{index}.nc")
    found = savi.compare(tmp_path, forecasts=["a", "b"], outcomes=Y, outcome="t", score="mae", where="chosen")
    assert found.comparisons["rows"].item() == 4 * int(runs["chosen"].sum())


def test_noon_forecasts_do_not_meet_midnight_analyses():
    models = off_by_1_and_2(perfect(Y, TIMES[1:-8:2], [24]))
    for marks in ({"cell_methods": "time: point"}, {"GRIB_stepType": "instant"}):
        with pytest.raises(savi.InputError, match="none of the times"):
            compared(Y[::2].assign_attrs(marks), models)
    assert "matched with the outcome of its calendar day" in warnings(compared(Y[::2], models))


@pytest.mark.parametrize("before", [0, 12, 24])
@pytest.mark.parametrize("hour", [0, 9])
def test_a_total_meets_the_outcome_that_ends_with_it_wherever_that_is_stamped(before, hour):
    ending = DAILY.assign_coords(time=DAYS + pd.Timedelta(hours=hour))
    stamped = ending.assign_coords(time=ending["time"] - pd.Timedelta(hours=24 - before))
    gauges = with_bounds(stamped, before, 24 - before, cell_methods="time: sum")
    assert_losses(compared(gauges, off_by_1_and_2(perfect(ending, hours=[24, 48])), strict=True), 1, 2)


def test_periods_that_end_at_another_hour_are_refused():
    gauges = with_bounds(DAILY.assign_coords(time=DAYS + pd.Timedelta("9h")), 24, 0, cell_methods="time: sum")
    with pytest.raises(savi.InputError, match="none of the times"):
        compared(gauges, off_by_1_and_2(perfect(DAILY, hours=[24])))


def test_means_with_bounds_meet_by_their_periods():
    def stamped(array, before):
        moved = array.assign_coords(time=DAYS + pd.Timedelta(hours=before))
        return with_bounds(moved, before, 24 - before, cell_methods="time: mean")

    models = {"a": stamped(DAILY + 1, 24), "b": stamped(DAILY - 2, 12)}
    assert_losses(compared(stamped(DAILY, 0), models, strict=True), 1, 2)
    mid_day = perfect(DAILY, hours=[0, 24]).assign_coords(step=pd.to_timedelta([12, 36], "h"))
    assert_losses(compared(stamped(DAILY, 24), off_by_1_and_2(mid_day), strict=True), 1, 2)
    instants = perfect(DAILY, hours=[24]).assign_attrs(cell_methods="time: point")
    assert "holds instants" in warnings(compared(stamped(DAILY, 24), off_by_1_and_2(instants)))


def test_bounds_around_each_analysis_leave_it_at_its_time():
    runs = perfect(Y, TIMES[:-8:2], [0, 12, 24])
    assert_losses(compared(with_bounds(Y[::2], 12, 12), off_by_1_and_2(runs)), 1, 2)


def test_monthly_means_that_are_stamped_at_their_end():
    months = pd.date_range("2000-01-01", periods=25, freq="MS")
    truth = field(months[:-1])
    outcomes = truth.assign_coords(time=("time", months[1:], {"bounds": "edges"})).to_dataset()
    outcomes["edges"] = (("time", "nv"), np.column_stack([months[:-1], months[1:]]))
    runs = truth.rename(time="init").expand_dims(lead=[0])
    runs["lead"].attrs["units"] = "months"
    assert_losses(compared(outcomes, off_by_1_and_2(runs), strict=True), 1, 2)


@pytest.mark.parametrize("by", [[], ["step"], ["step", "lat", "lon"]])
def test_persistence_is_the_latest_outcome_known_at_the_start(by):
    runs = perfect(DAILY, DAYS[1:-3:7], [0, 24, 48])
    result = compared(DAILY, {"a": runs + 1}, reference="persistence", by=by)
    known = xr.concat(
        [perfect(DAILY, runs["init_time"], [hours]).squeeze("step", drop=True) for hours in (-24, 0, 0)],
        "step",
    )
    np.testing.assert_allclose(losses(result)[:, 1], mean_of_rounds(abs(known - runs), by))
    assert "the latest known at the start" in " ".join(result.notes)


def test_persistence_is_not_suspected_of_following_an_earlier_outcome():
    days = pd.date_range("2020", periods=700)
    wandering = (field(days) - 280).cumsum("time")
    runs = perfect(wandering, days[1:-9:5], [216]) + field(days[1:-9:5], 1).rename(time="init_time") - 280
    assert warnings(compared(wandering, {"a": runs}, reference="persistence", by="step")) == ""


@pytest.mark.parametrize("by", [[], ["lat", "lon"]])
def test_persistence_stands_for_every_quantile(by):
    runs = perfect(DAILY, DAYS[1:-3:7], [24])
    result = compared(
        DAILY,
        {"a": runs + xr.DataArray([-1, 1], dims="quantile")},
        reference="persistence",
        score="wis:0.25,0.75",
        by=by,
    )
    errors = abs(perfect(DAILY, runs["init_time"], [0]).values - runs)
    np.testing.assert_allclose(losses(result)[:, 1], mean_of_rounds(errors, by))


def test_persistence_waits_for_the_end_of_a_day():
    runs = perfect(DAILY, DAYS[1:-3:7], [24]).assign_coords(step=pd.to_timedelta([36], "h"))
    result = compared(DAILY, {"a": runs + 1}, reference="persistence")
    assert_losses(result, 1, float(abs(perfect(DAILY, runs["init_time"], [-24]).values - runs).mean()))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("cycles", [["dayofyear"], ["hour"], ["month"], ["season"], ["hour", "dayofyear"]])
def test_a_climatology_is_a_forecast_like_any_other(cycles, calendar):
    times = xr.date_range("2024-02-20", periods=40, freq="12h", calendar=calendar)
    truth, random = field(times), np.random.default_rng(1)
    places = {"dayofyear": range(1, 367), "hour": [0, 12], "month": range(1, 13), "season": ["MAM", "DJF"]}
    coordinates = {name: places[name] for name in cycles} | {"lat": truth["lat"].values}
    usual = xr.DataArray(random.normal(280, 5, [len(along) for along in coordinates.values()]), coordinates)
    runs = (
        truth[1:]
        .assign_coords(time=times[:-1])
        .rename(time="init")
        .expand_dims(step=[np.timedelta64(12, "h")])
    )
    errors = abs(usual.sel({name: getattr(truth["time"].dt, name) for name in cycles}) - truth)
    assert_losses(
        compared(truth, {"usual": usual, "b": runs - 2}), float(errors.isel(time=slice(1, None)).mean()), 2
    )
    assert_losses(
        compared(truth, {"usual": usual}, reference="constant:0"), float(errors.mean()), float(truth.mean())
    )


def test_a_cf_climatology_and_one_that_counts_days_from_elsewhere():
    usual = field(pd.date_range("1990-01-01", periods=12, freq="MS"), seed=3)
    usual["time"].attrs["climatology"] = "climatology_bounds"
    result = compared(Y[:-2], {"usual": usual, "b": Y[:-2] - 2})
    assert_losses(result, float(abs(usual[0] - Y[:-2]).mean()), 2)
    for days in ([200, 201], [0, 1]):
        with pytest.raises(savi.InputError, match="Count days and months from 1"):
            compared(Y, {"usual": xr.DataArray([1.0, 2], {"dayofyear": days}), "b": RUNS})


def test_an_hour_that_is_a_dimension_of_the_outcome_is_no_cycle():
    truth = field(DAYS, hour=[6, 18])
    usual = truth.mean("time")
    assert_losses(compared(truth, {"usual": usual, "b": truth - 2}), float(abs(usual - truth).mean()), 2)
