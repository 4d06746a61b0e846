# Databricks notebook source
# %%
# A nightly job on Spark: the first run reads the archive, and later runs only what is new.
#
# On Databricks, install the savi-spark wheel without its `spark` extra, and set `folder` to a volume,
# such as /Volumes/main/weather/savi. Anywhere else the extra starts a local session.
import datetime
import tempfile

import polars as pl

import savi_spark as savi

folder = tempfile.mkdtemp()
archive = savi.datasets.weather_grid(lats=3, lons=6, leads=2, days=600).drop("chance")
today = datetime.date(2023, 6, 1)
archive.filter(pl.col("date") < today).write_parquet(f"{folder}/archive/history.parquet", mkdir=True)

# COMMAND ----------

# %%
# `source` may also be a catalog table, and `output` a schema.
job = {
    "engine": "spark",
    "source": f"{folder}/archive",
    "output": f"{folder}/results",
    "forecasts": ["physics", "neural"],
    "outcome": "rain",
    "time": "date",
    "by": ["lat", "lon", "lead"],
    "lag": "lead",
    "method": "long_run",
}
first = savi.run(**job)

# COMMAND ----------

# %%
# New days arrive. The run goes on from its stored state, and prints the discoveries that changed.
archive.filter(pl.col("date") >= today).write_parquet(f"{folder}/archive/new.parquet")
second = savi.run(**job)

# COMMAND ----------

# %%
# The results are Delta tables, for SQL or a dashboard. To schedule the job, see jobs/databricks.yml.
results = savi.load(job["output"], engine="spark")
results.comparisons.groupBy("lead", "discovery").count().show()
