# Databricks notebook source
# %%
# I have a model in production: choose, log the choice, prove the gain, alert, and promote a challenger.
#
# Databricks opens this file as it is, and Jupyter through jupytext. Install savi-spark first, and for the
# last cell MLflow. The data is generated: two years of next-day probabilities of rain at 12 stations.
import datetime
import tempfile

import polars as pl

import savi_spark as savi

grid = savi.datasets.weather_grid(lats=3, lons=4, leads=1, days=730)
archive = grid.select("date", "rain", "physics", "neural", station=pl.format("{}N {}E", "lat", "lon"))
common = {"outcome": "rain", "time": "date", "lag": 1, "method": "adaptive"}
watched = common | {"forecasts": ["physics", "neural"], "by": "station", "champion": "physics"}

# COMMAND ----------

# %%
# Choose. `physics` is in use everywhere. After three months little is proven, but there is advice.
early = savi.compare(archive, **watched, reference="blend", until="2022-03-31")
print(early.verdict)
early.choices

# COMMAND ----------

# %%
# Log the choice. Each month is served by the choices that were made before it began.
archive = archive.with_columns(blend=(pl.col("physics") + pl.col("neural")) / 2)
months = archive.filter(pl.col("date") >= datetime.date(2022, 4, 1)).group_by_dynamic("date", every="1mo")
log = []
for (start,), month in months:
    known = savi.compare(archive, **watched, reference="blend", until=start - datetime.timedelta(days=1))
    chosen = month.join(known.choices.select("station", "model"), on="station")
    served = pl.coalesce(pl.when(model=name).then(name) for name in ("physics", "neural", "blend"))
    log.append(chosen.with_columns(served=served))

# COMMAND ----------

# %%
# Prove the gain. What was served is one more forecaster, so its gain gets a confidence sequence.
result = savi.compare(pl.concat(log), **common, forecasts=["served", "physics"], skill=True)
print(result.verdict)

# COMMAND ----------

# %%
# Alert. On 1 November 2023 `physics` breaks at one station, and the next run of the job says so.
folder = tempfile.mkdtemp()
job = watched | {"source": f"{folder}/archive", "output": f"{folder}/results", "margin": 0.05}
is_late = pl.col("date") >= datetime.date(2023, 11, 1)
is_broken = is_late & (pl.col("station") == "60.0N -10.0E")
archive.filter(~is_late).write_delta(job["source"])
savi.run(**job)

broken = archive.with_columns(physics=pl.when(is_broken).then(1 - pl.col("physics")).otherwise("physics"))
broken.filter(is_late).write_delta(job["source"], mode="append")
tonight = savi.run(**job)

# COMMAND ----------

# %%
# Promote. One model serves the east, so there the stations are pooled, and the alias moves only on a proof.
from mlflow import MlflowClient  # noqa: E402

# This registry is a stand-in. For your own, leave out the address and the three lines that fill it.
registry = MlflowClient(f"sqlite:///{folder}/registry.db")
registry.create_registered_model("rain")
versions = {
    name: registry.create_model_version("rain", f"{folder}/{name}").version for name in watched["forecasts"]
}
registry.set_registered_model_alias("rain", "champion", versions["physics"])


def promote(rows):
    """Move the alias `champion` to a challenger that is proven on these rows, and give the model in use."""
    version = registry.get_model_version_by_alias("rain", "champion").version
    champion = next(name for name, own in versions.items() if own == version)
    choice = savi.compare(rows, **common, forecasts=list(versions), champion=champion).choices.row(
        0, named=True
    )
    if not choice["proven"]:
        return champion
    registry.set_registered_model_alias("rain", "champion", versions[choice["model"]])
    return choice["model"]


east = grid.filter(pl.col("lon") > 11)
in_use = [promote(east.filter(pl.col("date") < datetime.date(2022, 1, 15))), promote(east)]
print(f"In use after two weeks: {in_use[0]}. After two years: {in_use[1]}.")
