# Databricks notebook source
# %%
# A nightly job on Spark, from a catalog table to catalog tables. The first run reads the archive, and later
# runs only what is new.
#
# On Databricks, install the savi-spark wheel without its `spark` extra, and choose a catalog in which you may
# create schemas. Anywhere else, start a Spark session with Delta first. The notebook leaves two new schemas.
import datetime
import uuid

import polars as pl
from pyspark.sql import SparkSession

import savi_spark as savi

spark = SparkSession.builder.getOrCreate()
schema = f"savi_example_{uuid.uuid4().hex[:8]}"
source, output = f"{schema}.rain_forecasts", f"{schema}_results"
for name in (schema, output):
    spark.sql(f"CREATE SCHEMA {name}")

archive = savi.datasets.weather_grid(lats=3, lons=6, leads=2, days=600).drop("chance")
is_old = pl.col("date") < datetime.date(2023, 6, 1)
history = spark.createDataFrame(archive.filter(is_old).to_pandas())
history.write.format("delta").saveAsTable(source)

# COMMAND ----------

# %%
# `source` is a table, and `output` a schema for the result tables.
job = {
    "engine": "spark",
    "source": source,
    "output": output,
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
new_days = spark.createDataFrame(archive.filter(~is_old).to_pandas())
new_days.write.format("delta").mode("append").saveAsTable(source)
second = savi.run(**job)

# COMMAND ----------

# %%
# The results are tables, for SQL or a dashboard: see docs/how-to/dashboards.md. jobs/databricks.yml runs such
# a job whenever its source is updated.
spark.sql(f"SELECT lead, discovery, count(*) AS cells FROM {output}.comparisons GROUP BY ALL").show()
results = savi.load(output, engine="spark")
