"""Files that leave their starts, places or totals unmarked are read rightly, or doubted."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import savi_spark as savi
from tests.init.jobs import started
from tests.sources.grids.truths import (
    TIMES,
    assert_losses,
    compared,
    field,
    losses,
    off_by_1_and_2,
    perfect,
    warnings,
    with_bounds,
)

Y = field(TIMES[:20])
RAIN = abs(Y - 280)
RUN = RAIN.cumsum("time")
BUOY = Y.sel(lat=50, lon=10, drop=True)


def doubled(forecast):
    return {"a": 1.5 * forecast, "b": 2 * forecast}


@pytest.mark.parametrize("steps", [1, 2])
def test_one_run_s_totals_are_differences_along_its_times(steps):
    result = compared(RAIN, doubled(RUN[::-1]), accumulate=f"{12 * steps}h", totals="since_start")
    mean = float(RAIN.rolling(time=steps).sum()[steps:].mean())
    assert_losses(result, mean / 2, mean)
    assert warnings(result) == ""


def test_one_run_in_a_file_for_each_time_beside_a_model_with_leads(tmp_path):
    for index in range(5):
        RUN[index].to_netcdf(tmp_path / f"{9 - index}.nc")
    models = {"a": tmp_path, "b": perfect(RAIN, TIMES[:3]).cumsum("step")}
    assert_losses(compared(RAIN, models, accumulate="12h", totals="since_start"), 0, 0)


def test_totals_that_do_not_apply_are_not_dropped_without_a_word():
    two_runs = xr.concat([RUN[:10], RUN[10:] - RUN[9].values], "time")
    models = {"a": two_runs, "b": with_bounds(RAIN, 12, 0)}
    result = compared(RAIN, models, accumulate="12h", totals="since_start")
    assert "does not rise as one run's total does" in warnings(result)
    assert any("which says what its values cover" in note for note in result.notes)


@pytest.mark.parametrize("options", [{}, {"accumulate": "12h"}])
def test_a_forecast_that_only_rises_is_doubted_unless_the_outcome_does_too(options):
    assert "pass --totals since_start" in warnings(compared(RAIN, doubled(RUN), **options))
    assert "only ever rises" not in warnings(compared(RUN, doubled(RUN), **options))
    assert "only ever rises" not in warnings(compared(RAIN, doubled(RAIN), **options))


@pytest.mark.parametrize("on", ["lat=y,lon=x", "latitude=y,longitude=x"])
def test_a_buoy_with_an_unmarked_position_is_refused_until_that_is_named(on):
    buoy = BUOY.assign_coords(y=51.0, x=9.0)
    with pytest.raises(savi.InputError, match="--on lat=y,lon=x --interpolate nearest"):
        compared(buoy, off_by_1_and_2(Y))
    assert_losses(compared(buoy, off_by_1_and_2(Y), on=on.split(","), interpolate="nearest"), 1, 2)


def test_one_outcome_for_many_places_or_levels_is_doubted_but_not_for_members():
    assert "the same outcome meets 6 places" in warnings(compared(BUOY, off_by_1_and_2(Y)))
    levels = off_by_1_and_2(xr.concat([Y + 9, Y], pd.Index([500, 850], name="level")))
    assert "--on level=NAME" in warnings(compared(Y.assign_coords(p=850), levels))
    assert_losses(compared(Y.assign_coords(p=850), levels, on="level=p"), 1, 2)
    assert warnings(compared(Y, off_by_1_and_2(Y.expand_dims(member=3)), score="crps")) == ""
    assert warnings(compared(Y, off_by_1_and_2(Y.expand_dims(scenario=2)))) == ""


@pytest.mark.parametrize("option", [{"member": "ens"}, {"on": "lat=Y"}])
def test_a_name_that_no_source_has_is_not_dropped_without_a_word(option):
    assert "has no effect" in warnings(compared(Y, off_by_1_and_2(Y), **option))


def test_on_names_the_position_for_interpolation_weights_and_regions():
    places = Y.interp(lat=[42.0, 47, 58], lon=[3.0, 9])
    errors = places["lat"] - 40
    models = {name: model.rename(lat="Y", lon="X") for name, model in off_by_1_and_2(Y).items()}
    options = {"interpolate": "bilinear", "weight": "cos_lat", "regions": "south=0:50:0:20"}
    result = compared(
        (places - errors).rename("t").rename(lat="Y", lon="X"), models, on=["lat=Y", "lon=X"], **options
    )
    mean = np.average([2, 7], weights=np.cos(np.deg2rad([42, 47])))
    assert_losses(result, mean + 1, mean - 2)


@pytest.mark.parametrize("runs", [1, 3])
def test_a_start_along_its_own_dimension_with_valid_times_before_it(runs, tmp_path):
    for index in range(runs):
        run = (Y[index : index + 7] + xr.DataArray([99, 99, 0, 1, 2, 3, 4], dims="time")).to_dataset(name="t")
        start = ("analysis_time", TIMES[[index + 2]], {"standard_name": "forecast_reference_time"})
        run.assign_coords(analysis_time=start).to_netcdf(tmp_path / f"{index}.nc")
    result = compared(Y, {"a": tmp_path}, reference="persistence", by="lead")
    assert result.comparisons["lead"].to_list() == [0, 12, 24, 36, 48]
    np.testing.assert_allclose(losses(result)[:, 0], range(5), atol=1e-9)
    np.testing.assert_allclose(losses(result)[-1, 1], abs(Y.values[6:] - Y.values[2:-4])[:runs].mean())
    assert any("before the start in 'analysis_time': 2 valid times" in note for note in result.notes)


@pytest.mark.parametrize("by", [[], ["step"]])
def test_persistence_of_a_single_run_is_the_outcome_at_its_start(by):
    result = compared(Y, {"a": perfect(Y, TIMES[:1], [120]) + 1}, reference="persistence", by=by)
    assert_losses(result, 1, float(abs(Y[10] - Y[0]).mean()))
    assert any("the latest known at the start" in note for note in result.notes)


def test_months_since_in_the_calendar_360_are_our_months(tmp_path):
    truth = field(pd.date_range("1982-01-01", periods=14, freq="MS"))
    marks = {
        "units": "months since 1960-01-01",
        "calendar": "360",
        "standard_name": "forecast_reference_time",
    }
    coordinates = {"S": ("S", np.arange(264.0, 276), marks), "L": ("L", [2.5], {"units": "months"})}
    runs = truth[2:].drop_vars("time").rename(time="S").expand_dims("L").assign_coords(coordinates)
    for name, model in off_by_1_and_2(runs).items():
        model.to_netcdf(tmp_path / f"{name}.nc")
    assert_losses(compared(truth, {name: tmp_path / f"{name}.nc" for name in "ab"}), 1, 2)


def test_a_track_whose_times_miss_the_forecasts_is_warned_of_with_a_remedy():
    seconds = pd.to_timedelta(np.where(np.arange(20), -100, 0), "s")
    track = pl.DataFrame({"date": (TIMES[:20] + seconds).values, "lat": 50.0, "lon": 10.0, "t": BUOY.values})
    warning = warnings(compared(track, off_by_1_and_2(Y), interpolate="nearest"))
    assert "valid at only 1 of the 20 times" in warning
    (derive,) = re.findall(r'--derive "(.*?)"', warning)
    result = compared(track, off_by_1_and_2(Y), interpolate="nearest", derive=derive)
    assert_losses(result, 1, 2)
    assert (result.comparisons["rounds"].to_list(), warnings(result)) == ([20], "")


def test_init_takes_files_of_the_same_times_for_models_and_no_empty_variable(tmp_path):
    (folder := tmp_path / "simulations").mkdir()
    for name, model in off_by_1_and_2(BUOY).items():
        xr.Dataset({"q_in": BUOY * np.nan, "q_sim": model, "q_obs": BUOY}).to_netcdf(folder / f"{name}.nc")
    assert started(folder / "a.nc", tmp_path)[0]["forecasts"] == ["q_sim"]
    savi.run(started(folder, tmp_path)[1])
    assert_losses(savi.load(tmp_path / "savi-results"), 1, 4)
