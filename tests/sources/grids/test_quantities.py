"""Values are read within their valid range, in one unit, and derived in each source."""

import numpy as np
import pytest
import xarray as xr

import savi_spark as savi
from savi_spark.sources.grids.descriptions.decoding import conversion
from tests.sources.grids.truths import (
    assert_losses,
    compared,
    field,
    losses,
    mean_of_rounds,
    off_by_1_and_2,
    perfect,
    warnings,
)

Y = field().assign_attrs(units="K")
RUNS = perfect(Y)
MODELS = off_by_1_and_2(RUNS)
CELSIUS = (Y - 273.15).assign_attrs(units="degC")


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("K", "deg C", (1, -273.15)),
        ("degF", "C", (5 / 9, -160 / 9)),
        ("m of water equivalent", "mm", (1000, 0)),
        ("kg m**-2", "in", (1 / 25.4, 0)),
        ("kg m-2 s-1", "mm/day", (86_400, 0)),
        ("mb", "Pa", (100, 0)),
        ("kt", "m s-1", (1852 / 3600, 0)),
        ("%", "(0 - 1)", (0.01, 0)),
        ("m**2 s**-2", "gpm", None),
        ("degrees", "1", None),
        ("furlongs of (", "m", None),
    ],
)
def test_conversions(source, target, expected):
    assert conversion(source, target) == (expected and pytest.approx(expected))


def test_forecasts_are_converted_to_the_outcome_s_unit_with_a_note():
    result = compared(CELSIUS, MODELS, strict=True)
    assert_losses(result, 1, 2)
    assert "is converted from 'K' to 'degC'" in result.notes[0]
    in_metres = {name: (model / 1000).assign_attrs(units="m") for name, model in MODELS.items()}
    assert_losses(compared(Y.assign_attrs(units="mm"), in_metres, strict=True), 1, 2)


def test_what_the_user_derives_is_not_converted_again():
    for options in ({}, {"variables": ["t"]}):
        assert_losses(compared(CELSIUS, MODELS, derive="t=t + 273.15", strict=True, **options), 1, 2)
    assert_losses(compared(CELSIUS, MODELS, derive="a=a - 273.15", strict=True), 1, 2)


def test_anomalies_and_units_that_cannot_be_converted_get_a_warning():
    anomalies = {name: (model - 280).assign_attrs(units="K") for name, model in MODELS.items()}
    result = compared((Y - 280).assign_attrs(units="degC"), anomalies)
    assert_losses(result, 1, 2)
    assert "seem to be anomalies" in warnings(result)
    assert "the units differ" in warnings(compared(Y.assign_attrs(units="m"), MODELS))


def test_a_later_file_in_another_unit(tmp_path):
    MODELS["a"][:30].to_netcdf(tmp_path / "1.nc")
    (MODELS["a"][30:] - 273.15).assign_attrs(units="degC").to_netcdf(tmp_path / "2.nc")
    assert_losses(compared(Y, MODELS | {"a": tmp_path}, strict=True), 1, 2)
    undeclared = compared(Y.drop_attrs(), MODELS | {"a": tmp_path})
    assert_losses(undeclared, 1, 2)
    assert "differ in their units" in warnings(undeclared)


@pytest.mark.parametrize(
    ("attributes", "encoding"),
    [
        ({"valid_range": [200.0, 340.0]}, {}),
        ({"valid_min": 200}, {}),
        (
            {"valid_range": np.array([-800, 600], "i2")},
            {"dtype": "i2", "scale_factor": 0.1, "add_offset": 280},
        ),
        (
            {"valid_range": np.array([200, 340], "f4")},
            {"dtype": "i2", "scale_factor": 0.1, "add_offset": 280},
        ),
    ],
)
def test_values_outside_the_valid_range_are_missing(attributes, encoding, tmp_path):
    truth = Y.round(1)
    truth[5, 0, 0] = 200
    flagged = truth.copy().assign_attrs(attributes)
    flagged[4, 0, 0] = -999
    flagged.to_netcdf(tmp_path / "t.nc", encoding={"t": encoding | {"_FillValue": -32767}})
    result = compared(tmp_path / "t.nc", off_by_1_and_2(perfect(truth)), strict=True)
    assert_losses(result, 1, 2)
    assert result.comparisons["skipped"].item() == 2


def test_a_valid_range_that_no_longer_fits_is_ignored_with_a_warning():
    result = compared(CELSIUS.assign_attrs(valid_range=[200, 340]), MODELS)
    assert_losses(result, 1, 2)
    assert "is ignored" in warnings(result)


@pytest.mark.parametrize(
    ("amount", "units", "encoding"),
    [
        (0.2, "mm", {"dtype": "f4"}),
        (0.3, "mm", {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -99}),
        (
            0.3,
            "mm",
            {"dtype": "i2", "scale_factor": np.float32(0.1), "add_offset": np.float32(50), "_FillValue": 9},
        ),
        (0.3, "m", {"dtype": "f4"}),
    ],
)
def test_an_amount_that_equals_the_threshold_is_not_above_it(amount, units, encoding, tmp_path):
    rain = Y.copy(data=np.random.default_rng(0).choice([0, amount, amount + 0.1], Y.shape)).assign_attrs(
        units="mm"
    )
    stored = (rain / (1000 if units == "m" else 1)).assign_attrs(units=units)
    stored.to_netcdf(tmp_path / "t.nc", encoding={"t": encoding})
    options = {"score": "brier", "threshold": amount}
    share = float((rain > amount).mean())
    assert_losses(compared(rain, {"a": tmp_path / "t.nc", "dry": rain * 0}, **options), 0, share)
    if units == "mm":
        assert_losses(compared(tmp_path / "t.nc", {"a": rain, "dry": rain * 0}, **options), 0, share)


def test_directions_on_a_line_get_a_warning():
    seen = (Y % 360).assign_attrs(units="degree", standard_name="wind_from_direction")
    models = {"near": (seen + 100) % 360, "far": seen - 150}
    assert "Pass --score angle" in warnings(compared(seen, models))
    result = compared(seen, models, score="angle")
    assert_losses(result, 100, 150)
    assert "on a line" not in warnings(result)


WIND = xr.Dataset({"u": field(seed=1) - 280, "v": field(seed=2) - 280})
SPEED = np.hypot(WIND["u"], WIND["v"]).rename("t")
DERIVE = {"squares": "u * u + v * v", "speed": "sqrt(squares)"}


@pytest.mark.parametrize("options", [{"outcome": "speed"}, {"variables": ["speed"]}])
@pytest.mark.parametrize("outcomes", [WIND, SPEED.to_dataset(name="speed")])
def test_a_derived_variable_is_made_in_each_source_that_has_its_operands(options, outcomes):
    models = {"a": perfect(WIND * 1.5), "b": (perfect(SPEED) + 2).to_dataset(name="speed")}
    result = compared(outcomes, models, derive=DERIVE, **options)
    assert_losses(result, *mean_of_rounds(perfect(SPEED) / 2), 2)
    assert "a is derived from its u, v" in result.notes[0]


def test_each_member_is_derived_and_coordinates_are_operands():
    members = perfect(WIND) * xr.DataArray([0.5, 1, 2], dims="number")
    derive = {"speed": "sqrt(u * u + v * v) + lat"}
    found = compared(WIND, {"a": members, "b": perfect(WIND)}, outcome="speed", derive=derive, score="crps")
    ready = {"a": np.hypot(members["u"], members["v"]).rename("t"), "b": perfect(SPEED)}
    np.testing.assert_allclose(losses(found), losses(compared(SPEED, ready, score="crps")), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "speed", "derive": "speed=sqrt(u * w)"}, "neither 'speed' nor 'w'"),
        ({"variables": ["u"], "derive": "u=u + w"}, "No source has all that --derive u needs"),
        ({"outcome": "speed", "derive": DERIVE, "filter": "squares > 4"}, "depends on the outcome"),
        ({"variables": ["u"], "filter": "u > 0"}, "depends on the outcome"),
        ({"outcome": "word", "derive": "word=concat('a', u)"}, "must give numbers"),
    ],
)
def test_bad_derivations(options, message):
    with pytest.raises(savi.InputError, match=message):
        compared(WIND, {"a": perfect(WIND), "b": perfect(WIND)}, **options)


@pytest.mark.parametrize(
    ("code", "types"),
    [("-999.9", ["f4"]), ("-999.9", ["f8"]), ("-999.9", ["f4", "f8"]), ("-999", ["i2"])],
    ids=["single", "double", "widened", "integer"],
)
def test_a_missing_code_is_found_in_the_stored_precision_before_units_are_converted(code, types):
    gappy = RUNS.round().where(RUNS < 290)
    coded = gappy.fillna(float(code))
    for kind in types:
        coded = coded.astype(kind)
    found = compared(CELSIUS, {"a": coded.assign_attrs(units="K"), "b": MODELS["b"]}, missing=[code])
    expected = compared(CELSIUS, {"a": gappy.assign_attrs(units="K"), "b": MODELS["b"]})
    np.testing.assert_allclose(losses(found), losses(expected))
