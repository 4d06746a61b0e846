"""Archives as centres keep them, against plain xarray and pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import savi_spark as savi
from savi_spark.sources.grids import blocks
from tests.helpers import assert_matches, assert_same, local, savi_command, stored

LEAD = "prediction_timedelta"
VARIABLES = ["geopotential", "temperature", "2m_temperature"]
BOXES = {"global": (-90, 90, 0, 360), "tropics": (-20, 20, 0, 360), "europe": (35, 75, -12.5, 42.5)}
SETTINGS = {
    "variables": VARIABLES,
    "by": ["level", LEAD],
    "regions": ["global", "tropics", "europe=35:75:-12.5:42.5"],
    "weight": "cos_lat",
    "score": "rmse",
    "method": "long_run",
}
pytestmark = pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated metadata")


def compare_archive(archive, **options):
    models = {name: archive[name] for name in ("neural", "physics")}
    return savi.compare(archive["analysis"], forecasts_from=models, **SETTINGS | options)


@pytest.fixture(scope="module")
def archive():
    return savi.datasets.weather_archive(days=30, lats=8, lons=16)


def by_xarray(archive):
    rows = []
    for variable in VARIABLES:
        truth = archive["analysis"][variable].sel(time=archive["neural"]["time"] + archive["neural"][LEAD])
        errors = {
            loss: (archive[model][variable].astype(float) - truth.drop_vars("time")) ** 2
            for loss, model in (("loss_a", "neural"), ("loss_b", "physics"))
        }
        for region, (south, north, west, east) in BOXES.items():
            lat, lon = truth["latitude"], truth["longitude"]
            inside = (lat >= south) & (lat <= north) & (((lon >= west) & (lon <= east)) | (lon >= west + 360))
            means = (
                xr.Dataset(errors).weighted(np.cos(np.deg2rad(lat)) * inside).mean(["latitude", "longitude"])
            )
            table = pl.from_pandas(means.mean("time").to_dataframe().reset_index())
            rows.append(
                table.with_columns(
                    pl.col(LEAD).dt.total_hours(), variable=pl.lit(variable), region=pl.lit(region)
                )
            )
    table = pl.concat(rows, how="diagonal").with_columns(model_a=pl.lit("neural"), model_b=pl.lit("physics"))
    return table.select("variable", "region", "level", LEAD, "model_a", "model_b", "loss_a", "loss_b")


def test_one_command_takes_weatherbench_stores_to_a_scorecard(archive, engine, tmp_path):
    for name, dataset in archive.items():
        dataset.to_zarr(tmp_path / f"{name}.zarr")
    flags = [
        f"--{key}={value if isinstance(value, str) else ','.join(value)}" for key, value in SETTINGS.items()
    ]
    models = f"neural={tmp_path}/neural.zarr,physics={tmp_path}/physics.zarr"
    done = savi_command(
        "compare",
        tmp_path / "analysis.zarr",
        "--forecasts-from",
        models,
        *flags,
        "--engine",
        engine,
        "--strict",
        "--output",
        tmp_path / "out",
    )
    assert "'time' is the start time; 'prediction_timedelta' is the lead, in hours" in done.err
    found = stored(tmp_path / "out", "comparisons")
    assert_matches(found, by_xarray(archive), 1e-12)
    assert (found["lag"] == found[LEAD] // 24).all()
    assert savi.load(tmp_path / "out").plot().get_suptitle().startswith("How much lower the RMSE of neural")


@pytest.mark.spark
@pytest.mark.parametrize(
    "by", [["level", LEAD], ["level", LEAD, "latitude", "longitude"]], ids=["pooled", "flat"]
)
def test_on_spark_the_driver_reads_no_values(by, spark, archive, tmp_path, monkeypatch):
    small = {name: dataset[VARIABLES[1:]].isel(longitude=slice(4)) for name, dataset in archive.items()}
    small["analysis"].to_netcdf(tmp_path / "analysis.nc")
    for name in ("neural", "physics"):
        small[name].to_zarr(tmp_path / f"{name}.zarr")
    paths = {name: next(tmp_path.glob(f"{name}.*")) for name in small}
    options = {"by": by, "variables": VARIABLES[1:], "regions": "tropics"}
    expected = compare_archive(small, **options).comparisons
    monkeypatch.delattr("savi_spark.sources.grids.fields.Piece.read")  # Executors import their own.
    with compare_archive(paths, **options, engine="spark") as result:
        assert_same(local(result.comparisons), expected, check_dtypes=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": [], "variables": VARIABLES[:1], "paths": True},
        {
            "score": "absolute",
            "method": "adaptive",
            "where": "land",
            "regions": {"dry": "land", "south": (-90, 0)},
        },
        {"score": "brier", "threshold": 280, "hypothesis": "every_round", "method": None, "classical": True},
    ],
)
def test_summing_cells_before_the_fold_changes_nothing(archive, options, monkeypatch, force):
    random = np.random.default_rng(0)
    gappy = {
        name: dataset.where(xr.DataArray(random.random((30, 16)) > 0.1, dims=("time", "longitude")))
        for name, dataset in archive.items()
        if name != "analysis"
    }
    gappy["neural"] = gappy["neural"].isel(time=slice(3, None))
    gappy["analysis"] = (
        archive["analysis"].isel(time=slice(33)).assign(land=archive["analysis"]["longitude"] < 200)
    )
    monkeypatch.setattr(blocks, "CHUNK_VALUES", 20_000)
    pooled = compare_archive(gappy, **options)
    force("rows/stream", "rows/sort", "rows/shuffle")
    flat = compare_archive(gappy, **options)
    assert_same(pooled.comparisons, flat.comparisons)
    assert pooled.notes == flat.notes


def test_a_bad_cell_is_named_though_cells_are_summed_first(archive):
    broken = archive | {"physics": archive["physics"].copy(deep=True)}
    broken["physics"]["temperature"][4, 1, 2, 0, 3:5] = np.inf
    place = f"variable=temperature, region=global, level=850, {LEAD}=48, time=2022-01-07"
    with pytest.raises(
        savi.InputError, match=f"'physics' has infinities: 4 rows are infinite, the first inf at {place}"
    ):
        compare_archive(broken)


@pytest.fixture
def weather(reference):
    return reference / "data/weather"


def losses(*arguments):
    done = savi_command("compare", *arguments, "--format", "csv")
    assert done.status == 0, done.err
    return pl.read_csv(done.out.encode())


def test_decadal_hindcasts_on_a_curvilinear_grid(weather):
    paths = weather / "CESM-DP-LE.SST.eastern_pacific.nc", weather / "FOSI.SST.eastern_pacific.nc"
    flags = ["--forecasts", "SST", "--outcome", "SST", "--reference", "constant:25", "--by", "lead"]
    found = losses(paths[0], "--outcomes", paths[1], *flags, "--weight", "TAREA", "--score", "mse")
    forecasts, truth = (xr.load_dataset(path) for path in paths)
    for lead, lag, loss in found.select("lead", "lag", "loss_a").rows():
        at_lead = forecasts["SST"].sel(lead=lead).rename(init="time").astype(float)
        errors = (at_lead.assign_coords(time=at_lead["time"].astype(int) + lead) - truth["SST"]) ** 2
        expected = errors.weighted(forecasts["TAREA"]).mean(["nlat", "nlon"]).mean()
        assert (lag, loss) == (lead, pytest.approx(float(expected), rel=1e-12))


def test_a_subseasonal_ensemble_with_mid_day_leads(weather):
    paths = weather / "GMAO-GEOS-V2p1.RMM1.nc", weather / "RMM1.observed.interannual.1974-06.2017-07.nc"
    flags = ["--forecasts", "RMM1", "--outcome", "rmm1", "--reference", "constant:0", "--by", "L"]
    found = losses(paths[0], "--outcomes", paths[1], *flags, "--score", "crps")
    members = xr.load_dataset(paths[0], decode_timedelta=False)["RMM1"].astype(float)
    truth = xr.load_dataset(paths[1])["rmm1"].to_series().dropna()
    assert len(found) == 45
    for days, (lag, loss, of_zero) in enumerate(found.select("lag", "loss_a", "loss_b").rows()):
        x, y = (
            members.isel(L=days).values,
            truth[members["S"].to_index() + pd.Timedelta(days=days)].to_numpy(),
        )
        crps = np.abs(x - y[:, None]).mean() - np.abs(x[:, None] - x[..., None]).mean() / 2
        assert (loss, of_zero) == pytest.approx((crps, np.abs(y).mean()), rel=1e-12)
        assert lag >= days // 5 + 1


def test_a_verif_file_for_each_model(weather):
    models = f"raw={weather}/raw.txt,kf={weather}/kf.txt"
    flags = [
        "--value",
        "fcst",
        "--outcome",
        "obs",
        "--time",
        "date",
        "--by",
        "leadtime",
        "--score",
        "absolute",
    ]
    found = losses(
        weather / "raw.txt", "--forecasts-from", models, *flags, "--lag", "leadtime", "--lag-step", 24
    )
    for name, column in (("raw", "loss_a"), ("kf", "loss_b")):
        rows = pd.read_csv(weather / f"{name}.txt", sep=r"\s+", comment="#")
        np.testing.assert_allclose(
            found[column], (rows["fcst"] - rows["obs"]).abs().groupby(rows["leadtime"]).mean()
        )


def test_matched_pairs_from_met(weather):
    flags = [
        "--forecasts",
        "FCST,CLIMO_MEAN",
        "--outcome",
        "OBS",
        "--time",
        "FCST_VALID_BEG",
        "--score",
        "mse",
    ]
    (row,) = losses(weather / "point_stat_mpr.txt", *flags).rows(named=True)
    rows = pd.read_csv(weather / "point_stat_mpr.txt", sep=r"\s+").dropna(
        subset=["FCST", "CLIMO_MEAN", "OBS"]
    )
    assert (row["rows"], row["first_time"]) == (len(rows), "2012-04-09T12:00:00Z")
    assert row["loss_b"] == pytest.approx(((rows["CLIMO_MEAN"] - rows["OBS"]) ** 2).mean())


def test_grib_with_levels_and_a_single_run(weather):
    path = weather / "multi_param_on_multi_dims.grib"
    found = losses(path, "--forecasts", "t,u", "--score", "loss", "--by", "isobaricInhPa,step")
    fields = xr.load_dataset(path, engine="cfgrib", indexpath="").sortby("isobaricInhPa").astype(float)
    expected = fields["t"].mean(["latitude", "longitude"]).transpose("isobaricInhPa", "step")
    np.testing.assert_allclose(found["loss_a"], expected.values.ravel())


def test_grib_with_a_lagged_ensemble(weather):
    path = weather / "forecast_monthly_ukmo.grib"
    members = xr.load_dataset(path, engine="cfgrib", indexpath="")["t2m"].astype(float)
    times = np.unique(members["valid_time"])
    truth = xr.Dataset({"t2m": ("time", np.full(len(times), 280.0))}, {"time": times})
    options = {"outcome": "t2m", "reference": "constant:281", "score": "brier", "threshold": 279}
    found = savi.compare(
        truth, forecasts_from={"ukmo": path}, **options | {"reference": "constant"}
    ).comparisons
    shares = (members > 279).where(members.notnull()).mean("number")
    assert found["rows"].item() == int(shares.count())
    assert found["loss_a"].item() == pytest.approx(
        float(((shares - 1) ** 2).mean(["latitude", "longitude"]).groupby("valid_time").mean().mean())
    )
