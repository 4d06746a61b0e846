"""Stations, levels and members are matched by what they are, and cells count by their area."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import savi_spark as savi
from tests.sources.grids.truths import (
    assert_losses,
    compared,
    field,
    losses,
    off_by_1_and_2,
    perfect,
    warnings,
)

Y = field()
RUNS = perfect(Y)


def stations(array, order=(0, 1, 2), marks=("ids", "position")):
    north = array["lat"].values
    array = array.isel(lon=0, drop=True).rename(lat="n").drop_vars("n")
    if "ids" in marks:
        array = array.assign_coords(code=("n", np.array(["A", "B", "C"], "S4"), {"cf_role": "timeseries_id"}))
    if "position" in marks:
        array = array.assign_coords(lat=("n", north), lon=("n", [0.0] * 3))
    array = array.isel(n=list(order))
    return array.assign_coords(n=range(len(order))) if "numbers" in marks else array


@pytest.mark.parametrize("marks", [["ids"], ["position"], ["ids", "numbers"], ["position", "numbers"]])
def test_stations_are_matched_by_identifier_or_position(marks):
    models = {"a": stations(RUNS + 1, (0, 1), marks), "b": stations(RUNS - 2, (1, 2, 0), marks)}
    result = compared(stations(Y, (2, 1, 0), marks), models, strict=True)
    assert_losses(result, 1, 2)
    assert result.comparisons["rows"].item() == RUNS.size // 3


def test_a_station_that_joins_later_counts(tmp_path):
    stations(RUNS[:10] + 1, (1, 0)).to_netcdf(tmp_path / "1.nc")
    stations(RUNS[10:] + 1).to_netcdf(tmp_path / "2.nc")
    result = compared(stations(Y), {"a": tmp_path, "b": stations(RUNS - 2)}, by=["code", "lat"])
    assert_losses(result, 1, 2)
    assert result.comparisons.select("code", "lat", "rows").rows() == [
        ("A", 40, 104),
        ("B", 50, 104),
        ("C", 60, 84),
    ]


def test_a_file_for_each_station_with_or_without_its_name(tmp_path):
    for name, runs, order, marks in (
        ("a", RUNS + 1, (1, 0), ["ids", "position"]),
        ("b", RUNS - 2, (2, 0, 1), ["position"]),
    ):
        (tmp_path / name).mkdir()
        for index in range(len(order)):
            stations(runs, order, marks).isel(n=index).to_netcdf(tmp_path / name / f"{index}.nc")
    models = {"a": tmp_path / "a", "b": tmp_path / "b", "c": stations(RUNS + 3, marks=["position"])}
    rows = compared(stations(Y), models).comparisons
    np.testing.assert_allclose(
        rows.select("loss_a", "loss_b", "rows"), [[1, 2, 208], [1, 3, 208], [2, 3, 312]]
    )


def test_files_that_differ_in_a_key_at_one_place(tmp_path):
    one = xr.Dataset({"y": Y, **off_by_1_and_2(Y)}).sel(lat=40, lon=0)
    for index, sensor in enumerate(("new", "old")):
        (one * (index + 1)).assign_coords(sensor=sensor).to_netcdf(tmp_path / f"{sensor}.nc")
    result = savi.compare(tmp_path, forecasts=["a", "b"], outcome="y", by="sensor", score="mae")
    np.testing.assert_allclose(losses(result), [[1, 2], [2, 4]])


def test_stations_whose_names_and_positions_disagree_get_a_warning():
    models = off_by_1_and_2(stations(RUNS))
    assert warnings(compared(stations(Y).assign_coords(lon=("n", [0.1] * 3)), models)) == ""
    assert "1 matched place at different" in warnings(
        compared(stations(Y).assign_coords(lon=("n", [0, 0, 9])), models)
    )
    with pytest.raises(savi.InputError, match="share no value of 'n': it has X, Y, Z, and they have A, B, C"):
        renamed = stations(Y, marks=["ids"]).assign_coords(
            code=("n", list("XYZ"), {"cf_role": "timeseries_id"})
        )
        compared(renamed, models)


def test_a_single_place_is_not_spread_over_all():
    place, models = {"lat": 60.0, "lon": 0.0}, off_by_1_and_2(RUNS)
    for outcomes, forecasts in (
        (Y.sel(place), models),
        (Y.rename(lat="latitude"), {name: model.sel(place) for name, model in models.items()}),
        (Y, {"a": models["a"].sel(place), "b": models["b"]}),
        (stations(Y).isel(n=2), {name: stations(model) for name, model in models.items()}),
        (stations(Y), {name: stations(model).isel(n=2) for name, model in models.items()}),
    ):
        result = compared(outcomes, forecasts)
        assert_losses(result, 1, 2)
        assert result.comparisons["rows"].item() == RUNS.size // 6
    with pytest.raises(savi.InputError, match=r"share no value of 'lat'(.|\n)*--interpolate"):
        compared(Y.sel(place).assign_coords(lat=55), models)
    far = {name: model.sel(lat=40, lon=0) for name, model in models.items()}
    assert "different positions" in warnings(compared(Y.sel(place), far))


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_single_level_is_not_spread_over_all(order):
    def levels(array, units="hPa", size=1):
        both = xr.concat([array, array - 30], "level")
        return both.assign_coords(level=("level", [850 * size, 500 * size], {"units": units}))

    models = {"a": levels(RUNS + 1).isel(level=0), "b": levels(RUNS - 1)}
    result = compared(levels(Y, "Pa", 100), {name: models[name] for name in order}, by="level")
    assert_losses(result, 1, 1)
    assert result.comparisons["level"].to_list() == [850]


def test_models_that_share_no_cell_are_refused():
    with pytest.raises(savi.InputError, match="share no value of 'lon': it has 5, 15, and they have 0, 10"):
        compared(Y, {"a": RUNS, "b": RUNS.assign_coords(lon=[5.0, 15.0])})


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_dimension_of_one_model_alone_gets_a_warning(order):
    models = {"a": RUNS + xr.DataArray([1, -1], dims="draw"), "b": RUNS}
    assert "pass --member draw" in warnings(compared(Y, {name: models[name] for name in order}))


def weighted_loss(latitude, longitude, error):
    coordinates = {
        "time": pd.date_range("2023", periods=3),
        "lat": ("cell", latitude),
        "lon": ("cell", longitude),
    }
    truth = xr.DataArray(np.zeros((3, len(latitude))), coordinates, ("time", "cell"))
    return compared(truth, {"a": truth + error, "b": truth}, weight="cos_lat")


def test_cos_lat_is_the_area_on_a_reduced_gaussian_grid():
    sines, areas = np.polynomial.legendre.leggauss(48)
    counts = 20 + 4 * np.minimum(np.arange(48), np.arange(48)[::-1])
    latitude = np.repeat(np.rad2deg(np.arcsin(sines)), counts)
    longitude = np.concatenate([np.arange(count) * 360 / count for count in counts])
    for kept in (longitude < 360, (longitude < 200) & (latitude > -40)):
        result = weighted_loss(latitude[kept], longitude[kept], abs(latitude[kept]))
        expected = np.average(abs(latitude[kept]), weights=np.repeat(areas / counts, counts)[kept])
        assert_losses(result, expected, 0, tolerance=1e-3)


def test_the_cells_of_healpix_count_alike():
    side, latitude, longitude = 4, [], []
    for ring in range(1, 4 * side):
        from_pole = min(ring, 4 * side - ring)
        count = 4 * min(from_pole, side)
        sine = 1 - from_pole**2 / (3 * side**2) if from_pole < side else 4 / 3 - 2 * from_pole / (3 * side)
        latitude += [np.rad2deg(np.arcsin(sine)) * np.sign(2 * side - ring)] * count
        longitude += list((np.arange(count) + 0.5) * 360 / count)
    assert_losses(weighted_loss(latitude, longitude, np.abs(latitude)), np.abs(latitude).mean(), 0)


def test_cos_lat_on_a_regular_grid_in_one_line_and_on_scattered_cells():
    latitude, longitude = (angles.ravel() for angles in np.meshgrid([0.0, 30, 60], [0.0, 10, 20, 30]))
    expected = np.average(latitude, weights=np.cos(np.deg2rad(latitude)))
    assert_losses(weighted_loss(latitude, longitude, latitude), expected, 0)
    scattered = np.random.default_rng(0).uniform(-80, 80, (2, 600))
    assert "cos_lat is not their area" in warnings(weighted_loss(*scattered, 1))


MEMBERS = RUNS + xr.DataArray([-1.0, 0, 4], {"member": [0, 1, 2]})


@pytest.mark.parametrize(("code", "kind"), [(-9999, "f8"), (-999.9, "f4")])
def test_members_that_carry_a_missing_code_are_padding(code, kind):
    padded = MEMBERS.where((MEMBERS["member"] < 2) | (MEMBERS["init_time"].dt.hour == 0)).astype(kind)
    found = compared(Y, {"a": padded.fillna(code), "b": RUNS}, score="crps", missing=[code])
    assert found.comparisons["rows"].item() == RUNS.size
    np.testing.assert_allclose(losses(found), losses(compared(Y, {"a": padded, "b": RUNS}, score="crps")))


def test_an_ensemble_under_a_score_for_one_number_is_refused_with_a_remedy_that_works():
    models = {"ens": MEMBERS.pad(member=(0, 1)).assign_coords(member=range(4)), "b": RUNS - 2}
    with pytest.raises(savi.InputError, match=r"4 members along 'member'(.|\n)*'ens=array_mean\(ens\)'"):
        compared(Y, models)
    assert_losses(compared(Y, models, derive="ens=array_mean(ens)"), 1, 2)


def write_grib(path, messages):
    eccodes = pytest.importorskip("eccodes")
    with open(path, "wb") as file:
        for sample, keys, value in messages:
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_{sample}")
            for key, setting in keys.items():
                eccodes.codes_set(message, key, setting)
            eccodes.codes_set_values(message, np.full(eccodes.codes_get_size(message, "values"), value))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def test_a_grib_ensemble_with_a_control(tmp_path):
    keys = {"dataTime": 0, "shortName": "2t", "step": 24, "marsStream": "enfo"}
    path = write_grib(
        tmp_path / "ensemble.grib",
        [
            ("grib1", keys | {"dataDate": day, "marsType": "pf" if number else "cf", "number": number}, value)
            for day in (20230101, 20230102)
            for number, value in enumerate((280.0, 279.0, 281.0))
        ],
    )
    truth = xr.DataArray([280.0] * 3, {"time": pd.date_range("2023-01-01", periods=3)})
    result = compared(truth, {"ens": path}, outcome="t2m", score="crps", reference="constant:281")
    assert_losses(result, 2 / 9, 1)


def test_grib_says_when_each_total_began(tmp_path):
    """Buckets are emptied every 12 hours, and it rains 1 mm an hour."""
    keys = {"dataDate": 20230101, "dataTime": 0, "productDefinitionTemplateNumber": 8, "parameterCategory": 1}
    keys |= {"parameterNumber": 8, "stepType": "accum"}
    steps = [(0, 6), (0, 12), (12, 18), (12, 24), (24, 30), (24, 36)]
    messages = [("grib2", keys | {"stepRange": f"{begin}-{end}"}, float(end - begin)) for begin, end in steps]
    path = write_grib(tmp_path / "rain.grib", messages)
    (name,) = xr.load_dataset(path, engine="cfgrib", indexpath="").data_vars
    truth = xr.DataArray([7.0] * 8, {"time": pd.date_range("2023-01-01", periods=8, freq="6h")})
    result = compared(truth, {"a": path}, outcome=name, accumulate="18h", by="step", reference="constant:0")
    assert_losses(result, 3, 21)
    assert result.comparisons["step"].to_list() == [18, 24, 30, 36]
