"""Forecasts are taken at the outcomes' places as xarray's `interp` takes them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import savi_spark as savi
from savi_spark.sources.grids.matching import interpolation
from tests.helpers import assert_same, savi_command, stored
from tests.sources.grids.truths import (
    TIMES,
    assert_losses,
    compared,
    field,
    losses,
    mean_of_rounds,
    perfect,
    warnings,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated metadata")
RANDOM = np.random.default_rng(0)
GRID = field(TIMES[:14], lat=np.arange(60.0, 39, -2.5), lon=np.arange(-10.0, 21, 3))
OTHER = field(TIMES[:14], 1, lon=np.arange(-12.0, 25, 4), lat=np.arange(38.0, 63, 4))
NORTH, EAST = (
    np.append(RANDOM.uniform(40, 60, 10), [60, 45]),
    np.append(RANDOM.uniform(-10, 20, 10), [-10, 2]),
)
METHODS = {"bilinear": "linear", "nearest": "nearest"}


def at_stations(north=NORTH, east=EAST, times=TIMES[:14]):
    series = field(times, 2, station=[f"S{index:02}" for index in range(len(north))])
    return series.assign_coords(lat=("station", north), lon=("station", east))


def as_table(series):
    return pl.from_pandas(series.to_dataframe().reset_index())


def by_xarray(models, outcome, method, kept=()):
    errors = [
        abs(perfect(model.interp(lat=outcome["lat"], lon=outcome["lon"], method=METHODS[method]) - outcome))
        for model in models
    ]
    return np.column_stack([mean_of_rounds(error, kept) for error in errors])


SEEN = at_stations()
MODELS = {"a": perfect(GRID), "b": perfect(OTHER)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["series", "table", "grid", "one station"])
def test_regular_grids(method, form):
    truth = {
        "grid": field(TIMES[:14], 3, lat=NORTH[:3], lon=EAST[:4]),
        "one station": SEEN.isel(station=3),
    }.get(form, SEEN)
    outcomes = as_table(truth).sample(fraction=1, shuffle=True, seed=0) if form == "table" else truth
    models = MODELS | {"b": MODELS["b"].rename(lat="latitude").assign_coords(lon=OTHER["lon"] % 360)}
    assert_losses(
        compared(outcomes, models, interpolate=method, strict=True),
        *by_xarray([GRID, OTHER], truth, method)[0],
    )


@pytest.mark.parametrize("form", ["contiguous", "indexed", "incomplete"])
def test_cf_time_series_whose_stations_have_times_of_their_own(form, tmp_path):
    truth = SEEN.where((SEEN > 270) | (SEEN["time"] == TIMES[3])).transpose("station", "time")
    station, time = np.nonzero(truth.notnull().values)
    file = xr.Dataset({"name": ("n", truth["station"].values, {"cf_role": "timeseries_id"})})
    file = file.assign(lat=("n", NORTH), lon=("n", EAST))
    values, times = truth.values[station, time], truth["time"].values[time]
    if form == "incomplete":
        padded = truth["time"].where(truth.notnull()).transpose(*truth.dims)
        file = file.assign(t=(("n", "obs"), truth.values), time=(("n", "obs"), padded.values))
    elif form == "contiguous":
        file = file.assign(t=("obs", values), time=("obs", times))
        file["row_size"] = ("n", np.bincount(station), {"sample_dimension": "obs"})
    else:
        file = file.assign(t=("obs", values[::-1]), time=("obs", times[::-1]))
        file["index"] = ("obs", station[::-1], {"instance_dimension": "n"})
    file.to_netcdf(tmp_path / "stations.nc")
    result = compared(tmp_path / "stations.nc", MODELS, interpolate="bilinear", by=["name", "step"])
    np.testing.assert_allclose(
        losses(result), by_xarray([GRID, OTHER], truth, "bilinear", ["station", "step"])
    )


def test_calibration_at_stations():
    members = MODELS["a"] + xr.DataArray([-30.0, -20.0, -10.0], dims="member")
    options = {"outcome": "t", "score": "crps"}
    found = savi.calibration(SEEN, forecasts_from={"a": members}, interpolate="bilinear", **options)
    taken = members.interp(lat=SEEN["lat"], lon=SEEN["lon"])
    assert_same(found.calibration, savi.calibration(SEEN, forecasts_from={"a": taken}, **options).calibration)


def test_places_outside_a_grid_are_counted_and_a_global_grid_has_no_seam():
    truth = at_stations([50.0, 39.0, 50.0], [0.0, 0.0, 22.0])
    result = compared(truth, MODELS, interpolate="bilinear", by="station")
    assert result.comparisons["station"].to_list() == ["S00"]
    assert "Outside the grid of a, and left out: 2 places of 3, the first S01 at latitude 39" in " ".join(
        result.notes
    )
    globe = field(TIMES[:14], lat=[-60.0, 0, 60], lon=np.arange(0.0, 360, 45))
    wrapped = xr.concat([globe.isel(lon=[-1]).assign_coords(lon=[-45.0]), globe], "lon")
    found = compared(SEEN, {"a": perfect(globe), "b": MODELS["b"]}, interpolate="bilinear")
    assert_losses(found, *by_xarray([wrapped, OTHER], SEEN, "bilinear")[0])
    with pytest.raises(savi.InputError, match=r"Every place of the outcomes is outside(.|\n)*swapped"):
        compared(at_stations(EAST, NORTH), MODELS, interpolate="nearest")


def mesh(north, east, values):
    coordinates = {"time": TIMES[:14], "lat": (("j", "i"), north), "lon": (("j", "i"), east)}
    return xr.DataArray(np.broadcast_to(values, (14, *north.shape)), coordinates, ("time", "j", "i"))


def test_a_regular_grid_that_is_stored_as_a_curvilinear_one():
    north, east = np.meshgrid(GRID["lat"], GRID["lon"] % 360, indexing="ij")
    models = MODELS | {"a": perfect(mesh(north, east, GRID.values))}
    assert_losses(
        compared(SEEN, models, interpolate="bilinear"), *by_xarray([GRID, OTHER], SEEN, "bilinear")[0]
    )


def nearest_on_the_sphere(north, east, truth):
    cells, places = (
        [np.deg2rad(np.ravel(angles)) for angles in each]
        for each in ((north, east), (truth["lat"], truth["lon"]))
    )
    sines = np.outer(np.sin(places[0]), np.sin(cells[0]))
    cosines = np.outer(np.cos(places[0]), np.cos(cells[0])) * np.cos(np.subtract.outer(places[1], cells[1]))
    return (sines + cosines).argmax(axis=1)


def test_a_bent_grid():
    j, i = np.meshgrid(np.arange(14.0), np.arange(16.0), indexing="ij")
    north, east = 28 + 3 * j + 0.5 * i + 0.02 * i**2 - 5, -22 + 4 * i - 0.7 * j + 0.03 * i * j
    truth = at_stations([*NORTH, 10], [*EAST, 0])
    truth = xr.zeros_like(truth) + 2 * truth["lat"] - truth["lon"]
    plane = mesh(north, east, 2 * north - east)
    result = compared(truth, {"a": plane, "b": plane + 2}, interpolate="bilinear")
    assert_losses(result, 0, 2)
    assert "1 place of 13" in " ".join(result.notes)
    nearest = plane.values[0].ravel()[nearest_on_the_sphere(north, east, truth)]
    errors = abs(nearest - truth.values[0])[:-1]
    found = compared(truth, {"a": plane, "b": plane}, interpolate="nearest", by="station")
    np.testing.assert_allclose(losses(found)[:, 0], errors)


def test_a_grid_around_the_pole():
    x, y = np.meshgrid(np.arange(-4.5, 5), np.arange(-4.5, 5))
    polar = mesh(90 - np.hypot(x, y), np.rad2deg(np.arctan2(y, x)), 3 * x + y)
    truth = at_stations([90.0, 89.8, 87.0], [0.0, 170.0, -100.0])
    east = np.deg2rad(truth["lon"])
    truth = xr.zeros_like(truth) + (90 - truth["lat"]) * (3 * np.cos(east) + np.sin(east))
    result = compared(truth, {"a": polar, "b": polar + 2}, interpolate="bilinear", by="station")
    np.testing.assert_allclose(losses(result), [[0, 2]] * 3, atol=1e-9)


def test_other_grids_take_the_nearest_cell():
    north, east = RANDOM.uniform(38, 62, 400), RANDOM.uniform(-12, 22, 400)
    cells = field(TIMES[:14], cell=range(400)).assign_coords(lat=("cell", north), lon=("cell", east))
    truth = at_stations([*NORTH, 20], [*EAST, 0])
    errors = abs(cells.values[:, nearest_on_the_sphere(north, east, truth)] - truth).mean("time")
    result = compared(truth, {"a": cells, "b": cells}, interpolate="nearest", by="station")
    np.testing.assert_allclose(losses(result)[:, 0], errors[:-1])
    with pytest.raises(savi.InputError, match="Pass --interpolate nearest"):
        compared(truth, {"a": cells, "b": cells}, interpolate="bilinear")


def test_tiles_members_levels_and_gaps(tmp_path):
    spread = xr.DataArray([-1.0, 1.0], dims="member") + xr.DataArray([0.0, 50.0], {"level": [850, 500]})
    gappy = GRID.where((GRID["lat"] != 45) | (GRID["lon"] != 5))
    for index, tile in enumerate((slice(4), slice(4, None))):
        perfect(gappy + spread).isel(lon=tile).rename("t").to_netcdf(tmp_path / f"{index}.nc")
    truth = GRID.interp(lat=SEEN["lat"], lon=SEEN["lon"]) + spread.mean("member")
    models = {"a": tmp_path, "at_stations": perfect(truth) + 2}
    result = compared(truth, models, interpolate="bilinear", score="crps", by=["level", "station"])
    assert_losses(result, 0.5, 2)
    is_spoilt = (abs(NORTH - 45) < 2.5) & (abs(EAST - 5) < 3)
    assert len(result.comparisons) == 2 * (~is_spoilt).sum()


def test_directions_are_interpolated_round_the_circle():
    northerly = xr.zeros_like(GRID) + xr.where(GRID["lon"] < 0, 350.0, 10.0)
    northerly.attrs = {"units": "degree", "standard_name": "wind_from_direction"}
    truth = xr.zeros_like(at_stations([50.0], [-0.25]))
    expected = 360 - np.rad2deg(np.arctan(np.tan(np.deg2rad(10)) / 2))
    assert_losses(
        compared(truth, {"a": northerly, "b": northerly}, interpolate="bilinear"), expected, expected
    )


def test_masks_of_the_model_s_grid_and_columns_of_the_table():
    table = as_table(SEEN).with_columns(
        country=pl.when(pl.col("lon") < 5).then(pl.lit("west")).otherwise(pl.lit("east")),
        trusted=pl.col("time").dt.hour() == 0,
    )
    land = GRID["lat"] + 0 * GRID["lon"] > 49
    models = MODELS | {"a": MODELS["a"].to_dataset().assign(land=land)}
    options = {"by": "country", "where": "trusted", "regions": "land", "filter": "lon > -9"}
    rows = compared(table, models, interpolate="bilinear", **options).comparisons
    kept = (NORTH > 48.75) & (EAST > -9)
    assert rows["rows"].to_list() == [6 * (kept & side).sum() for side in (EAST >= 5, EAST < 5)]


def test_the_weights_are_worked_out_once(monkeypatch):
    calls, original = [], interpolation.regular_weights
    monkeypatch.setattr(
        interpolation, "regular_weights", lambda *given, **more: calls.append(1) or original(*given, **more)
    )
    both = xr.Dataset({"t": MODELS["a"], "u": MODELS["a"]})
    compared(
        xr.Dataset({"t": SEEN, "u": SEEN}),
        {"a": both, "b": both + 1},
        variables=["t", "u"],
        interpolate="bilinear",
    )
    assert len(calls) == 1


TABLE = as_table(SEEN)


def test_a_table_with_its_own_names_spellings_and_derivations(tmp_path):
    saved = TABLE.select(
        Messstelle="station",
        Breite="lat",
        Laenge="lon",
        Beginn=pl.col("time") - pl.duration(hours=12),
        Zehntel=pl.col("t") * 10,
    )
    saved.write_csv(tmp_path / "t.csv", separator=";", decimal_comma=True)
    options = {"on": ["time=Beginn", "lat=Breite", "lon=Laenge", "station=Messstelle"], "by": "Messstelle"}
    derive = {"t": "Zehntel / 10", "Beginn": "Beginn + INTERVAL 12 HOURS"}
    source = xr.Dataset({"a": MODELS["a"], "b": MODELS["a"]})
    result = savi.compare(
        source,
        forecasts=["a", "b"],
        outcomes=tmp_path / "t.csv",
        outcome="t",
        score="mae",
        interpolate="nearest",
        derive=derive,
        **options,
    )
    np.testing.assert_allclose(losses(result), by_xarray([GRID, GRID], SEEN, "nearest", ["station"]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.drop("lat"), "need a latitude.*--on latitude=COLUMN"),
        (TABLE.drop("t"), "no column 't'"),
        (pl.concat([TABLE, TABLE[5]]), "2 rows that share a station and a time, the first at station=S05"),
        (
            TABLE.with_columns(lat=pl.when(pl.col("station") != "S03").then("lat")),
            "'lat'.*14 rows.*station=S03",
        ),
        (TABLE.with_columns(units=pl.Series(["K", "degC"] * (len(TABLE) // 2))), "Give all in one unit"),
        (TABLE.clear(), "no rows"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(savi.InputError, match=message):
        compared(table, MODELS, interpolate="nearest")


def test_stations_and_grids_without_interpolate_are_refused_with_the_remedy():
    for outcomes in (TABLE, SEEN):
        with pytest.raises(savi.InputError, match="--interpolate bilinear or nearest"):
            compared(outcomes, MODELS)
    with pytest.raises(savi.InputError, match="needs a latitude and a longitude for each 'y'"):
        compared(
            SEEN,
            {name: model.rename(lat="y", lon="x") for name, model in MODELS.items()},
            interpolate="nearest",
        )


def rain_archive(folder):
    """Two models' rain since the start, in metres, and daily gauges in millimetres."""
    days = pd.date_range("2023-01-01", periods=20)
    gauges = abs(at_stations(times=days) - 280).rename("rain_mm")
    as_table(gauges).rename({"time": "date"}).with_columns(pl.col("date").dt.date()).write_csv(
        folder / "gauges.csv"
    )
    expected = []
    for name, grid in (("a", GRID), ("b", OTHER)):
        steps = field(
            days[:-2],
            len(expected),
            step=pd.to_timedelta([12, 24, 36, 48], "h"),
            lat=grid["lat"].values,
            lon=grid["lon"].values,
        )
        total = (abs(steps - 280) / 2000).cumsum("step").rename(time="init_time").assign_attrs(units="m")
        total.to_dataset(name="tp").to_zarr(folder / f"{name}.zarr")
        ends = 1000 * total.isel(step=[1, 3]).interp(lat=gauges["lat"], lon=gauges["lon"])
        errors = ends - ends.shift(step=1, fill_value=0) - perfect(gauges, days[:-2], [24, 48])
        expected.append(abs(errors).mean("init_time").transpose("station", "step").values.ravel())
    return np.column_stack(expected)


def test_one_command_takes_rain_and_gauges_to_a_scorecard_and_a_map(engine, tmp_path, monkeypatch):
    expected = rain_archive(tmp_path)
    if engine == "spark":
        monkeypatch.delattr("savi_spark.sources.grids.fields.Piece.read")  # Executors import their own.
    done = savi_command(
        *("compare", tmp_path / "gauges.csv", "--forecasts-from", f"a={tmp_path}/a.zarr,b={tmp_path}/b.zarr"),
        *("--outcome", "rain_mm", "--value", "tp", "--by", "station,lat,lon,step", "--score", "mae"),
        *("--interpolate", "bilinear", "--accumulate", "24h", "--totals", "since_start", "--strict"),
        *("--engine", engine, "--output", tmp_path / "out"),
    )
    assert done.status == 0, done.err
    np.testing.assert_allclose(stored(tmp_path / "out", "comparisons").select("loss_a", "loss_b"), expected)
    if engine == "polars":
        result = savi.load(tmp_path / "out")
        panels = [panel for panel in result.plot("map").axes if panel.get_title()]
        assert [len(panel.collections[0].get_offsets()) for panel in panels] == [12, 12]
        result.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert '"card":{' in page and '"raster":null' in page
        back = result.to_xarray()["loss_a"]
        assert (back.dims, back["lat"].dims) == (("station", "step", "pair"), ("station",))
        np.testing.assert_allclose(back.values.ravel(), expected[:, 0])


def test_files_are_named_as_they_were_given_and_times_as_the_valid_ones(tmp_path, monkeypatch):
    rain_archive(tmp_path)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    options = {"outcome": "rain_mm", "value": "tp", "interpolate": "nearest", "totals": "since_start"}
    result = compared("../gauges.csv", {"a": "../a.zarr", "b": tmp_path / "b.zarr"}, **options)
    for name in ("../a.zarr", tmp_path / "b.zarr"):
        note = f"'tp' in {name} is converted from 'm' to 'mm', the unit of 'rain_mm' in ../gauges.csv."
        assert note in result.notes
    # The runs start from the 1st to the 18th.
    assert "for valid times from 2023-01-02 to 2023-01-20," in result.verdict


def test_gauges_without_a_unit_beside_totals_in_metres_get_a_warning(tmp_path):
    rain_archive(tmp_path)
    gauges = pl.read_csv(tmp_path / "gauges.csv", try_parse_dates=True).rename({"rain_mm": "tp"})
    options = {"outcome": "tp", "interpolate": "nearest", "totals": "since_start"}
    models = {name: tmp_path / f"{name}.zarr" for name in "ab"}
    assert "add a column 'units'" in warnings(compared(gauges, models, **options))
    declared = compared(gauges.with_columns(units=pl.lit("mm")), models, **options, strict=True)
    derived = compared(gauges, models, **options, derive="tp=tp / 1000", strict=True)
    np.testing.assert_allclose(losses(declared), 1000 * losses(derived))


@pytest.mark.parametrize("kind", [pl.Float32, pl.Float64, pl.String])
def test_a_missing_code_in_a_table_of_stations_is_found_before_totals_are_made(kind):
    gappy = SEEN.round().where(SEEN < 290)
    coded = as_table(gappy.fillna(-999.9)).with_columns(pl.col("t").cast(kind))
    options = {"interpolate": "nearest", "accumulate": "24h", "totals": "per_step"}
    found = compared(coded, MODELS, missing=["-999.9"], **options)
    np.testing.assert_allclose(losses(found), losses(compared(as_table(gappy), MODELS, **options)))
