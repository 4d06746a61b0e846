import numpy as np
import polars as pl
import pytest
import xarray as xr

import savi_spark as savi
from savi_spark.sources.grids import blocks
from tests.helpers import assert_same, savi_command, stored

OPTIONS = {"forecasts": ["physics", "neural"], "outcome": "rain", "by": ["lat", "lon", "lead"]}
pytestmark = pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated metadata")


@pytest.fixture(scope="module")
def flat():
    """With leads in hours, and one cell masked."""
    data = savi.datasets.weather_grid(lats=3, lons=4, leads=2, days=60).drop("chance")
    masked = (pl.col("lat") == 36) & (pl.col("lon") == -10)
    return data.with_columns(
        pl.col("date").cast(pl.Datetime("us")), pl.col("lead") * 24, rain=pl.when(~masked).then("rain")
    ).rename({"date": "time"})


@pytest.fixture(scope="module")
def grid(flat):
    dataset = flat.to_pandas().set_index(["time", "lead", "lat", "lon"]).to_xarray()
    return dataset.assign(rain=dataset["rain"].isel(lead=0, drop=True)).assign_coords(
        lead=dataset["lead"].astype("timedelta64[h]").astype("timedelta64[ns]")
    )


@pytest.fixture(scope="module")
def expected(flat):
    return savi.compare(flat, **OPTIONS, time="time", lag="lead", lag_step=24).comparisons


def test_one_command_on_netcdf(grid, expected, engine, tmp_path):
    grid.to_netcdf(tmp_path / "in.nc")
    flags = ["--forecasts", "physics,neural", "--outcome", "rain", "--by", "lat,lon,lead", "--engine", engine]
    done = savi_command("compare", tmp_path / "in.nc", *flags, "--output", tmp_path / "out")
    assert "No result for 2 combinations" in done.err
    assert_same(
        stored(tmp_path / "out", "comparisons").with_columns(pl.col(pl.Datetime).dt.replace_time_zone(None)),
        expected,
    )


def test_zarr_several_files_other_orders_and_small_chunks(grid, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK_VALUES", 1000)
    grid.to_zarr(tmp_path / "in.zarr")
    for index, rows in enumerate((slice(25), slice(25, None))):
        grid.isel(time=rows).to_netcdf(tmp_path / f"{index}.nc")
    for source in (tmp_path / "in.zarr", tmp_path / "*.nc", grid.transpose("lon", "lead", "time", "lat")):
        assert_same(savi.compare(source, **OPTIONS).comparisons, expected)
    stacked = xr.Dataset({"p": grid[["physics", "neural"]].to_dataarray("system"), "rain": grid["rain"]})
    assert_same(
        savi.compare(stacked, **OPTIONS | {"forecasts": None}, model="system", value="p").comparisons,
        expected,
    )


def by_init(grid):
    forecasts = grid[["physics", "neural"]]
    shifted = [
        forecasts.sel(lead=[lead]).assign_coords(time=grid["time"].values - lead)
        for lead in grid["lead"].values
    ]
    return xr.concat(shifted, "lead", join="outer")


def test_init_times_are_matched_to_the_outcome_at_their_valid_time(grid, expected):
    forecasts, truth = by_init(grid), grid[["rain"]]
    with pytest.raises(savi.InputError, match="--time-is init"):
        savi.compare(forecasts, **OPTIONS, outcomes=truth)
    flipped = truth.isel(lat=slice(None, None, -1)).assign_coords(lon=truth["lon"].astype(np.float32))
    for found in (
        savi.compare(forecasts, **OPTIONS, outcomes=flipped, time_is="init"),
        savi.compare(
            forecasts.rename(time="init_time").assign(rain=truth["rain"]), **OPTIONS, time="init_time"
        ),
        savi.compare(forecasts.rename(time="init_time").assign(rain=truth["rain"]), **OPTIONS),
        savi.compare(grid.drop_vars("rain"), **OPTIONS, outcomes=truth, time_is="valid"),
    ):
        assert_same(found.comparisons.drop("skipped"), expected.drop("skipped"))


def test_cosine_weights_and_pooled_leads(grid, flat):
    weighted = flat.with_columns(w=pl.col("lat").radians().cos())
    found = savi.compare(grid, **OPTIONS | {"by": []}, weight="cos_lat")
    assert_same(
        found.comparisons,
        savi.compare(weighted, **OPTIONS | {"by": []}, time="time", weight="w", lag=2).comparisons,
    )


def test_members():
    random = np.random.default_rng(0)
    a, b, y = random.normal(size=(30, 5, 2)), random.normal(size=(30, 2)), random.normal(size=(30, 2))
    grid = xr.Dataset({"a": (("time", "member", "x"), a), "b": (("time", "x"), b), "y": (("time", "x"), y)})
    flat = pl.DataFrame(
        {
            "time": np.arange(60) // 2,
            "x": np.arange(60) % 2,
            "a": a.transpose(0, 2, 1).reshape(60, 5),
            "b": b.ravel(),
            "y": y.ravel(),
        }
    )
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "time", "by": "x", "score": "crps"}
    assert_same(savi.compare(grid, **options).comparisons, savi.compare(flat, **options).comparisons)


def test_results_come_back_as_a_dataset_that_netcdf_can_store(grid, expected, tmp_path):
    savi.compare(grid, **OPTIONS).to_xarray().to_netcdf(tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as dataset:
        assert dict(dataset["advantage"].sizes) == {"lat": 3, "lon": 4, "lead": 2, "pair": 1}
        row = expected.row(7, named=True)
        assert (
            dataset["upper"].sel(lat=row["lat"], lon=row["lon"], lead=row["lead"], pair="physics vs neural")
            == row["upper"]
        )
        assert dataset["advantage"].sel(lat=36, lon=-10).isnull().all()


def test_bad_grids(grid, tmp_path):
    with pytest.raises(savi.InputError, match=r"no variable or coordinate 'nueral'. Did you mean 'neural'"):
        savi.compare(grid, **OPTIONS | {"forecasts": ["physics", "nueral"]})
    with pytest.raises(savi.InputError, match="share no value of 'lon'"):
        savi.compare(
            grid, **OPTIONS, outcomes=grid[["rain"]].assign_coords(lon=grid["lon"] + 0.5), time_is="valid"
        )
    (tmp_path / "in.nc").write_text("not a grid")
    with pytest.raises(savi.InputError, match="Cannot read the grid"):
        savi.compare(tmp_path / "in.nc", **OPTIONS)
