"""Coordinates are recognised by what they are, and matched by value."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import savi_spark as savi
from tests.helpers import assert_same

DAYS = pd.date_range("2021-01-01", periods=60)
OPTIONS = {"forecasts": ["a", "b"], "outcome": "y", "score": "absolute"}
pytestmark = pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated metadata")


def truth(times=DAYS, **places):
    places = places or {"lat": [-30.0, 0.0, 30.0], "lon": np.arange(0.0, 360, 60)}
    values = np.random.default_rng(0).normal(size=(len(times), *map(len, places.values())))
    return xr.DataArray(values, {"time": times, **places}, name="y")


def forecasts(y, steps=(1, 3), starts=40):
    """a is off by 0.25 and b by 1, if and only if each is matched with its own outcome."""
    later = [y.isel(time=slice(step, step + starts)).assign_coords(time=y["time"][:starts]) for step in steps]
    right = xr.concat(later, "lead").assign_coords(lead=("lead", list(steps), {"units": "days"}))
    return xr.Dataset({"a": right + 0.25, "b": right - 1}).rename(time="init")


def matched(source, outcomes=None, **options):
    result = savi.compare(source, outcomes=outcomes, **OPTIONS | options)
    np.testing.assert_allclose(
        result.comparisons.select("loss_a", "loss_b"), [[0.25, 1]] * len(result.comparisons), rtol=1e-5
    )
    return result


def warnings(result):
    return "".join(note for note in result.notes if note.startswith("Warning:"))


Y = truth()
GRID = forecasts(Y)


def test_a_forecast_named_like_the_outcome_is_not_scored_against_itself():
    found = savi.compare(GRID.rename(a="y"), outcomes=Y, **OPTIONS | {"forecasts": ["y", "b"]})
    assert found.comparisons.select("model_a", "loss_a").row(0) == ("y", pytest.approx(0.25))
    alone = savi.compare(Y.to_dataset().assign(b=Y + 1), **OPTIONS | {"forecasts": ["y", "b"]})
    assert "both a forecast and the outcome" in warnings(alone)


def test_axes_are_known_by_their_attributes_whatever_their_names():
    odd = GRID.rename(init="S", lead="L", lat="Y", lon="X")
    for name, attributes in {
        "S": {"standard_name": "forecast_reference_time"},
        "L": {"standard_name": "forecast_period"},
        "Y": {"units": "degrees_north"},
        "X": {"standard_name": "longitude"},
    }.items():
        odd[name].attrs |= attributes
    result = matched(odd, Y.rename(lat="latitude", time="date"), by="L", weight="cos_lat", strict=True)
    assert result.comparisons["lag"].to_list() == [1, 3]
    assert result.notes[0] == (
        "Understood: 'S' is the start time; 'L' is the lead, in days (1, 3); the lag is 1 to 3; outcomes "
        "matched 100% of the cells and 100% of the times; a round averages over Y, X."
    )


def test_a_lead_that_cannot_be_recognised_gets_a_warning():
    unmarked = GRID.rename(lead="L").assign_coords(L=[1, 3])
    assert "pass --lag L" in warnings(savi.compare(unmarked, outcomes=Y, **OPTIONS))


@pytest.mark.parametrize(
    ("unit", "a_day"), [("d", 1), ("hr", 24), ("h", 24), ("Weeks", 1 / 7), ("min", 1440)]
)
@pytest.mark.parametrize("time", ["init", "valid_time"])
def test_units_of_leads(unit, a_day, time):
    grid = (
        forecasts(Y, (7, 14))
        if time == "init"
        else xr.Dataset({"a": Y + 0.25, "b": Y - 1}).expand_dims(lead=2).rename(time=time)
    )
    grid = grid.assign_coords(lead=("lead", [7 * a_day, 14 * a_day], {"units": unit}))
    assert matched(grid, Y, by="lead").comparisons["lag"].to_list() == [7, 14]


@pytest.mark.parametrize(
    ("unit", "frequency", "stamp"), [("months", "MS", 14), ("months", "MS", 0), ("years", "YS", 181)]
)
def test_leads_in_months_and_years_meet_the_outcome_of_their_period(unit, frequency, stamp):
    y = truth(pd.date_range("1960-01-01", periods=60, freq=frequency))
    grid = forecasts(y, (0, 3))
    grid["lead"].attrs["units"] = unit
    result = matched(grid, y.assign_coords(time=y["time"] + pd.Timedelta(days=stamp)), by="lead")
    # A period's mean is known only at its end.
    assert result.comparisons.select("rounds", "lag").rows() == [(40, 1), (40, 4)]


def test_mid_day_leads_meet_their_day():
    grid = forecasts(Y, (0, 2)).assign_coords(lead=("lead", [0.5, 2.5], {"units": "days"}))
    result = matched(grid, Y, by="lead")
    assert result.comparisons["lag"].to_list() == [1, 3]
    assert "each by its day" in result.notes[0]


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap"])
def test_model_calendars(calendar):
    y = truth(xr.date_range("2023-02-01", periods=60, calendar=calendar, use_cftime=True))
    assert matched(forecasts(y), y, by="lead").comparisons.select("rounds", "lag").rows() == [
        (40, 1),
        (40, 3),
    ]


def test_calendars_that_differ():
    assert matched(GRID, Y.convert_calendar("noleap")).comparisons["rounds"].item() == 42
    with pytest.raises(savi.InputError, match=r"360_day calendar.*cannot be matched"):
        matched(GRID, Y.convert_calendar("360_day", align_on="date"))


def test_the_lag_is_the_most_starts_within_a_lead():
    y = truth(pd.date_range("2021-01-01", periods=200, freq="6h"))
    grid = forecasts(y, (4, 40), 150).assign_coords(lead=pd.to_timedelta([1, 10], "D"))
    daily = [*range(0, 150, 4)]
    for starts, lags in ((daily, [1, 10]), (sorted([*daily, 41]), [2, 11]), (daily[:3], [1, 10])):
        assert matched(grid.isel(init=starts), y, by="lead").comparisons["lag"].to_list() == lags
    assert matched(grid.isel(init=daily), y, by="lead", lag_offset=2).comparisons["lag"].to_list() == [3, 12]
    assert "10 forecasts start within" in warnings(matched(grid.isel(init=daily), y, lag=2))


@pytest.mark.parametrize("seed", range(6))
def test_cells_in_any_order_range_and_precision(seed):
    random = np.random.default_rng(seed)
    y = truth(lat=np.arange(-3, 4) / 12 + 50, lon=np.arange(0, 360, 40) + 1 / 3, level=[500, 850])
    other = y.assign_coords(
        lon=(y["lon"] + 180) % 360 - 180 if seed % 2 else y["lon"].round(2), lat=y["lat"].astype("f4")
    )
    other = other.isel({dim: random.permutation(size) for dim, size in y.sizes.items()})
    other = other.transpose(*random.permutation(y.dims)).rename(lat="latitude", level="pressure")
    assert matched(forecasts(y), other, strict=True).comparisons["rows"].item() == 2 * 40 * 7 * 9 * 2


def test_cells_that_only_two_dimensional_coordinates_identify():
    lat = np.add.outer([0.0, 5, 10], np.arange(6) / 10)
    y = Y.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    y = y.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), np.broadcast_to(np.arange(6.0), lat.shape)))
    matched(forecasts(y), y.isel(j=slice(None, None, -1)).rename(j="row").transpose())
    matched(forecasts(y).isel(j=slice(1, None)), y)
    with pytest.raises(savi.InputError, match=r"lacks 6 of the forecasts' 18 cells(.|\n)*xESMF"):
        matched(forecasts(y), y.isel(j=slice(1, None)))
    stations = y.stack(station=["j", "i"]).reset_index("station", drop=True)
    assert (
        "50.0% of the cells"
        in matched(forecasts(stations), stations.isel(station=slice(None, None, -2))).notes[0]
    )


def test_another_grid_is_refused_or_warned_of():
    with pytest.raises(
        savi.InputError, match=r"it has 10, 70 ... 310, and they have 0, 60 ... 300.\nsavi does not regrid"
    ):
        matched(GRID, Y.assign_coords(lon=Y["lon"] + 10))
    assert "another grid" in warnings(matched(GRID, Y.isel(lon=slice(None, None, 2))))
    assert warnings(matched(GRID, Y.isel(lon=slice(3)))) == ""


@pytest.mark.parametrize(
    ("outcomes", "options", "message"),
    [
        (
            Y.assign_coords(time=DAYS + pd.Timedelta(days=400)),
            {},
            "none of the times.*2022-02-05.*2021-01-02",
        ),
        (Y.assign_coords(time=np.arange(60)), {}, "cannot be matched"),
        (Y.expand_dims(depth=[0, 10]), {}, r"dimension 'depth' \(0, 10\)(.|\n)*--on OURS=depth"),
        (xr.concat([Y, Y], "time"), {}, "more than once"),
        (Y.drop_vars("lon").isel(lon=slice(4)), {}, "4 places.* and 6"),
        (Y.to_dataframe().reset_index(), {}, "Give grids, or tables"),
        (Y, {"regions": "pole=80:90:0:360"}, "'pole' holds no place"),
        (Y, {"regions": "tropic"}, "no mask 'tropic'.*tropics"),
        (Y, {"regions": "x=1:2:3:4:5"}, "SOUTH:NORTH:WEST:EAST"),
        (Y, {"regions": "wet=y"}, "follows the outcome"),
        (Y.to_dataset().assign(land=Y["lat"] / 60), {"regions": "land"}, "holds -0.5, and must be 0 or 1"),
    ],
)
def test_refusals(outcomes, options, message):
    with pytest.raises(savi.InputError, match=message):
        matched(GRID, outcomes, **options)


def test_renamed_dimensions_and_masks_that_are_kept_with_the_outcomes():
    outcomes = Y.to_dataset().assign(north=Y["lat"] > 0, area=Y["lon"] + 1).rename(lon="x").drop_vars("x")
    result = matched(GRID, outcomes, on="lon=x", where="north", weight="area")
    assert result.comparisons["rows"].item() == 2 * 40 * 6


def test_units_and_levels_that_differ_get_a_warning():
    def said(ours, theirs, level):
        grid = GRID.assign(a=GRID["a"].assign_attrs(units=ours)).assign_coords(level=500)
        return warnings(matched(grid, Y.assign_attrs(units=theirs).assign_coords(level=level)))

    assert "the units differ" in said("K", "degC", 500)
    assert "the levels differ" in said("K", "K", 850)
    assert said("m s**-1", "m/s", 500) == said("K", "kelvin", 500) == ""
    matched(GRID.assign_coords(level=850), xr.concat([Y * 0, Y], pd.Index([500, 850], name="level")))


def test_percent_on_a_model_that_is_a_fraction():
    rows = pl.DataFrame({"t": range(50), "y": [0, 1] * 25, "a": 0.5, "b": 50.0})
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "percent": True}
    assert "no forecast of a is above 1" in warnings(savi.compare(rows, **options))
    assert warnings(savi.compare(rows.with_columns(a=40), **options)) == ""
    grid = rows.to_pandas().set_index("t").to_xarray()
    grid["a"].attrs["units"], grid["b"].attrs["units"] = "1", "%"
    result = savi.compare(grid, **options)
    assert result.comparisons.select("loss_a", "loss_b").row(0) == (0.25, 0.25)
    assert "taken as a fraction" in warnings(result)


@pytest.mark.parametrize("kind", ["f4", "f8", "i2"])
def test_what_netcdf_left_unwritten_is_missing(kind, tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("time", 10)
        for name, value in (("a", 2.25), ("b", 1), ("y", 2)):
            variable = file.createVariable(name, kind, ["time"])
            variable.scale_factor = 0.25 if kind == "i2" else 1.0
            variable[: 7 if name == "y" else 10] = value
    assert matched(tmp_path / "in.nc").comparisons.select("rows", "skipped").row(0) == (7, 3)


@pytest.mark.parametrize("split", [["init"], ["lead"], ["init", "lead"], ["lat"], ["lat", "lon"]])
def test_a_file_for_each_run_lead_or_place(split, tmp_path):
    grid = GRID.isel(init=slice(4), lon=slice(2))
    for index, places in enumerate(np.ndindex(*(grid.sizes[dim] for dim in split))):
        grid.isel(dict(zip(split, places, strict=True))).to_netcdf(tmp_path / f"{index}.nc")
    outcomes = Y if "lat" not in split else None
    options = {"by": ["lead", "lat"]} | ({} if outcomes is not None else {"outcome": None, "score": "loss"})
    whole = xr.decode_cf(grid)  # Older releases of xarray read a number of days as a duration.
    found, expected = (
        savi.compare(source, outcomes=outcomes, **OPTIONS | options) for source in (tmp_path / "*.nc", whole)
    )
    assert_same(found.comparisons, expected.comparisons)


def test_a_file_for_each_model_is_never_averaged(tmp_path):
    for name in "ab":
        GRID[name].rename("z").to_netcdf(tmp_path / f"{name}.nc")
        GRID[name].rename("z").to_zarr(tmp_path / f"{name}.zarr")
    with pytest.raises(
        savi.InputError, match=r"a.nc has the time .*, and so has .*b.nc.\n.*--forecasts-from"
    ):
        matched(tmp_path / "*.nc", Y, forecasts="z", reference="constant:0")
    for ending in ("nc", "zarr"):
        matched(tmp_path / f"*.{ending}", Y, forecasts=None, model="model", value="z")
    with pytest.raises(savi.InputError, match="as forecasts_from"):
        matched({name: tmp_path / f"{name}.nc" for name in "ab"})


def test_models_from_sources_that_differ_in_all_but_their_values():
    hourly = (
        GRID["b"]
        .rename("y")
        .assign_coords(lead=pd.to_timedelta([1, 3], "D"))
        .rename(lead="step", lat="latitude")
    )
    sources = {
        "a": GRID["a"].rename("y").isel(init=slice(5, None)),
        "b": hourly.isel(step=[1, 0], latitude=[2, 1, 0]),
    }
    result = matched(Y, forecasts=None, forecasts_from=sources, by="lead")
    assert result.comparisons.select("rounds", "skipped").rows() == [(35, 5 * 18)] * 2
    assert "a has 100% of the cells and 87.5% of the times" in result.notes[0]


def test_ensembles_on_their_own_dimensions_padded_or_single():
    y = Y.isel(lon=0, drop=True)
    spread = {
        size: xr.DataArray(np.linspace(-1, 1, size), dims=dim) for size, dim in ((3, "number"), (5, "draw"))
    }
    grid = xr.Dataset({"a": y + spread[3], "b": y + spread[5], "y": y})
    options = OPTIONS | {"score": "crps"}
    result = savi.compare(grid, **options)
    assert result.comparisons.select("rows", "loss_a", "loss_b").row(0) == pytest.approx((180, 2 / 9, 0.2))
    assert "a has 3 members along 'number'; b has 5 members along 'draw'" in result.notes[0]
    padded = grid.assign(a=grid["a"].rename(number="draw").pad(draw=(1, 1)))
    assert_same(savi.compare(padded, **options).comparisons, result.comparisons)
    padded["b"][0, 0, 2] = np.nan
    assert savi.compare(padded, **options).comparisons["skipped"].item() == 1
    fair = savi.compare(grid.assign(c=y + 2), **options | {"score": "crps:fair", "forecasts": ["a", "c"]})
    assert fair.comparisons.select("loss_a", "loss_b").row(0) == pytest.approx((0, 2))


@pytest.mark.parametrize("by", [[], ["lead"]])
def test_regional_persistence_is_the_previous_field(by):
    y = Y.cumsum("time") / 10 + Y["lat"]
    grid = forecasts(y, (3,))
    found = savi.compare(grid, outcomes=y, **OPTIONS | {"forecasts": "a"}, reference="persistence", by=by)
    expected = np.abs(y - y.shift(time=3)).isel(time=slice(6, 43)).mean()
    assert found.comparisons.select("model_b", "loss_b").row(0) == (
        "persistence",
        pytest.approx(float(expected)),
    )
    assert warnings(found) == ""
    rows = y.rename("y").to_dataframe().reset_index().assign(a=0.0)
    flat = savi.compare(rows, **OPTIONS | {"forecasts": "a"}, time="time", reference="persistence")
    assert "persistence forecasts every row of a round by a mean" in warnings(flat)


def test_a_forecast_without_a_time_holds_at_all_times():
    grid = xr.Dataset({"a": Y.mean("time"), "b": Y - 1, "y": Y})
    assert savi.compare(grid, **OPTIONS).comparisons["loss_a"].item() == pytest.approx(
        abs(Y - grid["a"]).mean()
    )
