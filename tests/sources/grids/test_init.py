"""`savi init` writes a job that runs, for a grid and for a folder of stores."""

import numpy as np
import pytest
import xarray as xr

import savi_spark as savi
from tests.init.jobs import started
from tests.sources.grids.truths import TIMES, assert_losses, field, off_by_1_and_2, perfect

pytestmark = pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated metadata")
Y = field(TIMES[:20])
RUNS = perfect(Y)


def result_of(job):
    savi.run(job)
    return savi.load(job.parent / "savi-results")


@pytest.mark.parametrize("form", ["variables", "dimension", "a file a run"])
def test_one_grid(form, tmp_path):
    models = xr.Dataset(off_by_1_and_2(RUNS))
    grid = (models.to_dataarray("model").to_dataset(name="fc") if form == "dimension" else models).assign(t=Y)
    source = tmp_path / "grid.nc"
    if form == "a file a run":
        (source := tmp_path / "runs").mkdir()
        for index in range(3):
            models.assign(obs=RUNS).isel(init_time=index).to_netcdf(source / f"{index}.nc")
    else:
        grid.to_netcdf(source)
    keys, job = started(source, tmp_path)
    assert (keys["by"], keys["weight"]) == (["step"], "cos_lat")
    assert_losses(result_of(job), 1, 4)


def test_a_folder_of_one_store_for_each_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, dataset in savi.datasets.weather_archive(days=6, leads=2, lats=4, lons=4).items():
        dataset.to_zarr(f"stores/{name}.zarr")
    keys, job = started("stores", tmp_path)
    assert (keys["source"], list(keys["forecasts_from"])) == ("stores/analysis.zarr", ["neural", "physics"])
    assert keys["by"] == ["level", "prediction_timedelta"]
    assert len(result_of(job).comparisons) == 2 * (3 + 3 + 1)


def test_models_of_rain_on_other_grids_and_a_file_of_stations(tmp_path):
    (folder := tmp_path / "rain").mkdir()
    stations = Y.interp(lat=xr.DataArray([44.0, 58], dims="n"), lon=xr.DataArray([3.0, 9], dims="n"))
    stations.to_netcdf(folder / "gauges.nc")
    for name, steps in off_by_1_and_2(RUNS).items():
        (folder / name).mkdir()
        steps.cumsum("step").assign_attrs(GRIB_stepType="accum").to_netcdf(folder / name / "2023.nc")
    keys, job = started(folder, tmp_path)
    assert (keys["interpolate"], keys["accumulate"]) == ("bilinear", "12h")
    assert_losses(result_of(job), 1, 4)


def test_one_ensemble_is_held_against_persistence(tmp_path):
    members = RUNS + xr.DataArray([-1.0, 1.0], dims="member")
    xr.Dataset({"ens": members, "analysis": Y}).to_netcdf(tmp_path / "grid.nc")
    keys, job = started(tmp_path / "grid.nc", tmp_path)
    assert (keys["score"], keys["reference"]) == ("crps", ["persistence"])
    np.testing.assert_allclose(result_of(job).comparisons["loss_a"], 0.5)


def test_chances_of_an_event_and_an_outcome_that_is_asked_for(tmp_path):
    event = (Y > 280) * 1.0
    xr.Dataset({"wet": event, "one": 0.1 + 0.8 * event, "two": 0.5 + 0 * event}).to_netcdf(
        tmp_path / "grid.nc"
    )
    with pytest.raises(savi.InputError, match="Which variable holds what happened"):
        result_of(started(tmp_path / "grid.nc", tmp_path)[1])
    keys, job = started(tmp_path / "grid.nc", tmp_path, "--outcome", "wet")
    assert keys["score"] == "brier"
    assert_losses(result_of(job), 0.01, 0.25)


def test_a_time_that_may_be_the_start_is_asked_about(tmp_path):
    (folder := tmp_path / "stores").mkdir()
    for name, array in (off_by_1_and_2(RUNS.rename(init_time="time")) | {"era5": Y}).items():
        array.to_netcdf(folder / f"{name}.nc")
    keys, job = started(folder, tmp_path)
    assert list(keys["open"]) == ["time_is"]
    job.write_text(job.read_text().replace("# time_is", "time_is"))
    assert_losses(result_of(job), 1, 4)
