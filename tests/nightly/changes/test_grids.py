"""A grid that grows is continued."""

import os

import numpy as np
import pytest
import xarray as xr

import savi_spark as savi
from savi_spark.sources.grids.fields import Piece
from tests.helpers import assert_same, stored

LEAD = "prediction_timedelta"
ARCHIVE = {
    name: dataset[["2m_temperature"]]
    for name, dataset in savi.datasets.weather_archive(days=80, leads=3, lats=4, lons=4).items()
}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated metadata")]


class GridJob:
    """The outcomes are two days late, so the latest forecasts have none."""

    def __init__(self, folder, form, **options):
        self.folder, self.form, self.days = folder, form, 0
        ending = {"zarr": ".zarr", "one file": ".nc", "a file a run": ""}[form]
        self.paths = {name: folder / f"{name}{ending}" for name in ARCHIVE}
        self.options = {
            "forecasts_from": {name: str(self.paths[name]) for name in ("neural", "physics")},
            "variables": ["2m_temperature"],
            "by": [LEAD],
            "score": "absolute",
            "paths": True,
        } | options

    def grow_to(self, days):
        for name, dataset in ARCHIVE.items():
            late, path = 2 * (name == "analysis"), self.paths[name]
            new = dataset.isel(time=slice(max(self.days - late, 0), days - late))
            if self.form == "one file":
                dataset.isel(time=slice(days - late)).to_netcdf(partial := f"{path}.partial")
                os.replace(partial, path)
            elif self.form == "a file a run":
                path.mkdir(exist_ok=True)
                for time in new["time"].values:
                    new.sel(time=time).to_netcdf(path / f"{str(time)[:10]}.nc")
            elif self.days:
                new.to_zarr(path, append_dim="time")
            else:
                chunks = (25, *new["2m_temperature"].shape[1:])
                new.to_zarr(path, encoding={"2m_temperature": {"chunks": chunks}})
        self.days = days

    def run(self, **more):
        run = savi.run(
            source=self.paths["analysis"], output=self.folder / "out", settle=4, **self.options, **more
        )
        savi.compare(self.paths["analysis"], **self.options).write(self.folder / "scratch")
        for name in ("comparisons", "paths"):
            assert_same(stored(self.folder / "out", name), stored(self.folder / "scratch", name))
        return run

    def correct(self, name, day):
        with xr.open_zarr(self.paths[name], chunks=None) as dataset:
            changed = dataset.isel(time=slice(day, day + 1)).load() + 1
        changed.drop_vars([name for name in changed.coords if name != "time"]).to_zarr(
            self.paths[name], region={"time": slice(day, day + 1)}
        )


@pytest.mark.parametrize(
    ("form", "by"),
    [("zarr", [LEAD]), ("zarr", []), ("one file", [LEAD, "latitude", "longitude"]), ("a file a run", [LEAD])],
)
def test_new_runs_and_late_outcomes_continue_the_job(form, by, tmp_path):
    job, first = GridJob(tmp_path, form, by=by), 14 if form == "a file a run" else 48
    job.grow_to(first)
    whole = job.run().rows_read
    assert job.run().outcome == "unchanged"
    for days in (first + 1, first + 3):
        job.grow_to(days)
        run = job.run()
        assert (run.reason, run.groups_recomputed, run.groups_updated) == (None, 0, run.groups)
        assert run.rows_read < whole * (1 if form == "a file a run" else 0.3)


def test_either_engine_goes_on(engine, tmp_path):
    job = GridJob(tmp_path, "zarr")
    job.grow_to(40)
    job.run()
    job.grow_to(41)
    assert job.run(engine=engine).reason is None
    job.grow_to(42)
    assert job.run().reason is None


def test_corrections_are_seen_wherever_they_are(tmp_path):
    job = GridJob(tmp_path, "zarr")
    job.grow_to(70)
    job.run()
    job.correct("analysis", 67)
    assert job.run().groups_updated == 3
    job.correct("neural", 69)
    assert job.run().groups_updated == 3
    for name, day in (("analysis", 52), ("physics", 3)):
        job.correct(name, day)
        assert "before a checkpoint" in job.run().reason


def test_other_changes_rebuild_and_are_no_change_of_settings(tmp_path):
    job = GridJob(tmp_path, "a file a run")
    job.grow_to(8)
    job.run()
    extra = ARCHIVE["neural"].isel(time=7)
    extra.assign_coords(time=extra["time"] + np.timedelta64(6, "h")).to_netcdf(
        job.paths["neural"] / "extra.nc"
    )
    assert "lags" in job.run().reason
    (job.paths["physics"] / "2022-01-02.nc").unlink()
    assert "removed" in job.run().reason


def test_a_grid_that_is_written_during_the_run_is_refused(tmp_path, monkeypatch):
    job, read = GridJob(tmp_path, "zarr"), Piece.read
    job.grow_to(30)

    def meddling(*arguments):
        for path in (job.paths["neural"] / "2m_temperature").rglob("*"):
            os.utime(path, (0, 0))
        return read(*arguments)

    monkeypatch.setattr(Piece, "read", meddling)
    with pytest.raises(savi.InputError, match="changed while it was being read"):
        job.run()
