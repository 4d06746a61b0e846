# Databricks notebook source
# %%
# Grid-wide verification: where is each model better, and at which lead?
#
# Needs the `grids` extra. The grid is generated; for your own, use xarray.open_dataset or give the path.
import tempfile

import savi_spark as savi

rows = savi.datasets.weather_grid(lats=10, lons=16, days=1000).drop("chance")
grid = rows.to_pandas().set_index(["date", "lead", "lat", "lon"]).to_xarray().rename(date="valid_time")
grid

# COMMAND ----------

# %%
# Each cell and lead is a group. The lag follows from the lead. Discoveries are corrected for all 480.
options = {"forecasts": ["physics", "neural"], "outcome": "rain", "method": "long_run"}
cells = savi.compare(grid, **options, by=["lat", "lon", "lead"])
cells

# COMMAND ----------

# %%
cells.plot("map")

# COMMAND ----------

# %%
# For a regional verdict leave lat and lon out of `by`. Each day's cells are averaged into one round,
# which is valid however neighbours depend on each other.
west = savi.compare(grid.sel(lon=slice(-10, 5)), **options, by="lead", weight="cos_lat")
west.plot("scorecard")

# COMMAND ----------

# %%
# The results go back onto the grid, or into one HTML file.
report = f"{tempfile.mkdtemp()}/report.html"
cells.report(report)
print(report)
cells.to_xarray()[["advantage", "lower", "upper", "discovery"]]
