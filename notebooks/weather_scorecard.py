# Databricks notebook source
# %%
# From an archive in WeatherBench 2's layout to a scorecard.
#
# Needs the `grids` extra. The archive is generated: a Zarr store for each model, and one for the analysis.
import tempfile

import savi_spark as savi

folder = tempfile.mkdtemp()
archive = savi.datasets.weather_archive(days=200, lats=8, lons=16)
for name, dataset in archive.items():
    dataset.to_zarr(f"{folder}/{name}.zarr", consolidated=False)
archive["neural"]

# COMMAND ----------

# %%
# Each variable, region, level and lead is a group. With engine="spark", the executors read the stores.
options = {
    "forecasts_from": {name: f"{folder}/{name}.zarr" for name in ("neural", "physics")},
    "score": "rmse",
    "method": "long_run",
}
result = savi.compare(
    f"{folder}/analysis.zarr",
    **options,
    variables=["geopotential", "temperature", "2m_temperature"],
    by=["level", "prediction_timedelta"],
    regions=["global", "tropics", "europe=35:75:-12.5:42.5"],
    weight="cos_lat",
)
print(result.notes[0])  # What was understood.

# COMMAND ----------

# %%
result.plot("scorecard")

# COMMAND ----------

# %%
# With the position in `by`, each cell is a group.
by = ["latitude", "longitude", "prediction_timedelta"]
savi.compare(f"{folder}/analysis.zarr", **options, outcome="2m_temperature", by=by).plot("map")
