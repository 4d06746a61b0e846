"""Evaluation tables are made as Many Model Forecasting makes them, and unpacked by hand."""

import datetime

import numpy as np
import polars as pl

START = "backtest_window_start_date"
FIRST_RUN = datetime.datetime(2025, 1, 1)
_NOISE = {"ets": 1.0, "naive": 4.0, "chronos": 2.0}


def backtest(
    starts, *, length=4, step="1d", run=0, models=("ets", "naive"), series="xy", first=(2024, 1, 31)
):
    """Give one run's rows. `starts` counts steps from the `first` date, and the actuals never change."""
    random, begin = np.random.default_rng(run), datetime.datetime(*first)
    times = pl.datetime_range(
        begin, begin.replace(year=begin.year + (1 if "h" in step else 40)), step, eager=True
    )
    rows = []
    for index, name in enumerate(series):
        truth = np.random.default_rng(100 + index).gamma(20, 2, 2000).round(1)
        for start in starts:
            actual = truth[start : start + length]
            for model in models:
                forecast = actual + random.normal(0, _NOISE[model], length)
                rows.append(
                    {
                        "store": name,
                        START: times[start],
                        "metric_name": "smape",
                        "metric_value": 0.1,
                        "forecast": forecast.tolist(),
                        "actual": actual.tolist(),
                        "model_pickle": b"\x80\x05",
                        "run_id": f"run{run}",
                        "run_date": FIRST_RUN + datetime.timedelta(days=run),
                        "model": model,
                        "use_case": "sales",
                        "model_uri": "",
                    }
                )
    return pl.DataFrame(rows)


def unpacked(table):
    """Give a wide row for each series, window and horizon, from each model's latest run."""
    latest = {}
    for row in table.sort("run_date", maintain_order=True).iter_rows(named=True):
        key = row["store"], row[START], row["model"]
        latest.pop(key, None)
        latest[key] = row
    cases = {}
    for (store, start, model), row in latest.items():
        for column, values in ((model, row["forecast"]), ("actual", row["actual"])):
            for horizon, value in enumerate(values or (), 1):
                case = cases.setdefault(
                    (store, start, horizon), {"store": store, START: start, "horizon": horizon}
                )
                case[column] = value
    return pl.DataFrame(list(cases.values()), infer_schema_length=None)


def by_hand(table, **options):
    """Give the options that compare the unpacked table, after that table."""
    rows = unpacked(table)
    models = sorted(set(rows.columns) & set(_NOISE))
    plain = {"forecasts": models, "outcome": "actual", "time": START, "score": "absolute"}
    return rows, plain | {"by": ["store", "horizon"]} | options
