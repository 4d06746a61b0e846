"""Totals over a period are made from totals since the start, or over steps, against plain sums."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import savi_spark as savi
from tests.sources.grids.truths import assert_losses, compared, field, losses, perfect, warnings, with_bounds

TIMES = pd.date_range("2023-01-01", periods=80, freq="6h")
# Each value is the rain of the 6 hours before it.
RAIN = abs(field(TIMES) - 280)
DAILY = RAIN.rolling(time=4).sum()[4::4]
STEPS = perfect(RAIN, TIMES[:-12:2], range(6, 54, 6))
SINCE_START = STEPS.cumsum("step")


def models(forecast):
    return {
        name: (forecast * share).assign_attrs(forecast.attrs)
        for name, share in (("more", 1.25), ("half", 0.5))
    }


def assert_daily(result, leads=(24, 36, 48)):
    """Runs start twice a day, and the days end at midnight."""
    assert result.comparisons["step"].to_list() == list(leads)
    for lead, found in zip(leads, losses(result), strict=True):
        ends = DAILY["time"].isin(STEPS["init_time"] + np.timedelta64(lead, "h"))
        np.testing.assert_allclose(found, np.array([0.25, 0.5]) * float(DAILY[ends].mean()), atol=1e-9)


def in_buckets():
    """The totals start again every 12 hours, as their bounds say."""
    buckets = STEPS + STEPS.shift(step=1).where(STEPS["step"].dt.seconds % 43_200 == 0, 0)
    hours = np.arange(6, 54, 6)
    dataset = buckets.assign_coords(step=("step", hours, {"units": "hours", "bounds": "edges"})).to_dataset()
    return dataset.assign_coords(edges=(("step", "nv"), np.column_stack([(hours - 1) // 12 * 12, hours])))


def by_valid_time(runs):
    each = [
        runs.sel(step=[step]).assign_coords(init_time=runs["init_time"].values + step)
        for step in runs["step"].values
    ]
    return xr.concat(each, "step", join="outer").rename(init_time="valid_time")


@pytest.mark.parametrize("outcomes", [DAILY, RAIN], ids=["daily", "six-hourly"])
@pytest.mark.parametrize(
    ("forecast", "totals"),
    [
        (SINCE_START, "since_start"),
        (SINCE_START.assign_attrs(GRIB_stepType="accum"), None),
        (SINCE_START.assign_attrs(GRIB_stepType="accum"), "per_step"),
        (STEPS.assign_attrs(GRIB_stepType="accum"), "per_step"),
        (STEPS.isel(step=[3, 0, 7, 1, 5, 2, 6, 4]), "per_step"),
        (by_valid_time(SINCE_START), "since_start"),
        (in_buckets(), None),
    ],
)
def test_totals_over_a_day(forecast, totals, outcomes):
    options = {"accumulate": "1d", "totals": totals, "by": "step", "filter": "hour(valid_time) = 0"}
    assert_daily(compared(outcomes, models(forecast), **options, strict=True))


def test_steps_that_lengthen_and_a_lead_that_is_lost():
    longer = SINCE_START.isel(step=[0, 1, 3, 5, 7])
    steps = longer - longer.shift(step=1, fill_value=0)
    options = {"accumulate": "24h", "totals": "per_step", "by": "step"}
    assert_daily(compared(DAILY, models(steps), **options))
    assert_daily(compared(DAILY, models(STEPS.drop_isel(step=1)), **options), leads=[36, 48])


def test_the_length_follows_from_the_outcome_s_bounds_or_from_totals_alone():
    gauges = with_bounds(DAILY.assign_coords(time=DAILY["time"] - pd.Timedelta("12h")), 12, 12)
    result = compared(gauges, models(SINCE_START.assign_attrs(GRIB_stepType="accum")), by="step", strict=True)
    assert_daily(result)
    assert "totals over the 24h" in result.notes[0]
    assert_daily(compared(DAILY, models(STEPS), totals="per_step", by="step"))


def test_outcomes_that_are_kept_like_the_forecasts_and_forecasts_without_a_lead():
    options = {"accumulate": "24h", "totals": "since_start", "by": "step", "filter": "hour(valid_time) = 0"}
    assert_daily(compared(SINCE_START, models(SINCE_START), **options))
    assert_daily(compared(DAILY, {"more": 1.25 * RAIN, "half": SINCE_START / 2}, **options))


def test_totals_without_a_lead_overlap_and_so_have_a_lag():
    assert compared(RAIN, models(RAIN), accumulate="24h").comparisons["lag"].item() == 4


def test_a_gap_in_one_step_leaves_the_total_missing():
    gappy = RAIN.copy()
    gappy[10, 0, 0] = np.nan
    options = {"accumulate": "24h", "totals": "per_step"}
    rows = [
        compared(outcome, models(STEPS), **options).comparisons["rows"].item() for outcome in (RAIN, gappy)
    ]
    ends = (STEPS["init_time"] + STEPS["step"][3:]).isin(TIMES[10:14])
    assert rows[0] - rows[1] == ends.sum()


def test_an_ensemble_s_totals_and_persistence():
    members = SINCE_START * xr.DataArray([0.0, 2.0], dims="member")
    options = {"accumulate": "24h", "totals": "since_start", "score": "crps", "reference": "persistence"}
    result = compared(DAILY, {"ens": members.sel(init_time=TIMES[4:-12:8])}, **options, by="step")
    seen = DAILY.sel(time=TIMES[4:-12:8] + pd.Timedelta("48h"))
    known = DAILY.sel(time=TIMES[4:-12:8]).values
    np.testing.assert_allclose(losses(result)[-1], [seen.mean() / 2, abs(seen - known).mean()])


def test_totals_that_tie_with_the_threshold():
    tenths = xr.full_like(STEPS, 0.1, "f4")
    options = {"accumulate": "18h", "totals": "per_step", "score": "brier", "threshold": 0.3}
    assert_losses(compared(xr.full_like(RAIN, 0.1), {"a": tenths, "b": tenths * 1.01}, **options), 0, 1)


@pytest.mark.parametrize(
    ("forecast", "outcomes", "options", "message"),
    [
        (SINCE_START.assign_attrs(GRIB_stepType="accum"), DAILY, {}, "since the start.*--accumulate 24h"),
        (STEPS.assign_attrs(cell_methods="time: sum"), DAILY, {}, "6h apart.*--accumulate 24h and --totals"),
        (STEPS, DAILY[::3], {"accumulate": "24h", "totals": "per_step"}, "72h apart.*a total over 24h"),
        (STEPS, DAILY, {"accumulate": "24h", "totals": "since_start"}, "pass --totals per_step"),
    ],
)
def test_warnings(forecast, outcomes, options, message):
    with pytest.raises(savi.InputError, match=f"Warning:.*{message}"):
        compared(outcomes, models(forecast), **options, strict=True)


def test_daily_totals_that_were_made_beforehand_get_no_warning():
    daily = perfect(DAILY, hours=[24, 48, 72]).assign_attrs(GRIB_stepType="accum")
    assert warnings(compared(with_bounds(DAILY, 24, 0), models(daily))) == ""


@pytest.mark.parametrize(
    ("forecast", "options", "message"),
    [
        (STEPS, {"accumulate": "24h"}, "--totals since_start.*--totals per_step"),
        (STEPS, {"accumulate": "12h", "totals": "per_step"}, "covers 24h.*Pass --accumulate 24h"),
        (STEPS, {"accumulate": "72h", "totals": "per_step"}, "make no total over 72h"),
        (STEPS, {"accumulate": "1mo"}, "a length of time such as 24h"),
        (STEPS, {"accumulate": 24}, "a length of time such as 24h"),
        (STEPS.assign_attrs(cell_methods="time: mean"), {"totals": "per_step"}, "marked as a mean"),
    ],
)
def test_refusals(forecast, options, message):
    with pytest.raises(savi.InputError, match=message):
        compared(DAILY, models(forecast), **options)


@pytest.mark.parametrize(
    "option", [{"accumulate": "24h"}, {"totals": "per_step"}, {"interpolate": "nearest"}]
)
def test_a_table_of_forecasts_takes_none_of_these_options(option):
    rows = pl.DataFrame({"t": [1, 2], "y": [0, 1], "a": 0.5, "b": 0.4})
    with pytest.raises(savi.InputError, match="is for forecasts on a grid"):
        savi.compare(rows, forecasts=["a", "b"], outcome="y", time="t", **option)
