# Databricks notebook source
# %%
# A first comparison: which of two rain forecasters is better at one place?
#
# Databricks opens this file as it is, and Jupyter through jupytext. Install savi-spark first.
# The data is generated: four years of next-day probabilities of rain.
import polars as pl

import savi_spark as savi

archive = savi.datasets.weather_grid(lats=2, lons=3, leads=1)
place = archive.filter(pl.col("lat") == 36, pl.col("lon") == -10)
place.head()

# COMMAND ----------

# %%
# Each day is a round. The lag is 1 because each outcome is known before the next forecast is made.
options = {"outcome": "rain", "time": "date", "lag": 1, "method": "adaptive"}
result = savi.compare(place, forecasts=["physics", "neural"], **options, skill=True, paths=True)
result

# COMMAND ----------

# %%
# The band holds the true advantage on all days at once, so you may look every day, and stop when you like.
result.plot("paths")

# COMMAND ----------

# %%
# `first_decided` is the first day on which the band excluded 0.
result.comparisons.select("advantage", "lower", "upper", "winner", "first_decided")

# COMMAND ----------

# %%
# With one model, compare it with a simple reference, or test that its probabilities mean what they say.
print(savi.compare(place, forecasts="neural", reference="climatology", **options).verdict)
print(savi.calibration(place, forecasts="neural", outcome="rain", time="date").verdict)
