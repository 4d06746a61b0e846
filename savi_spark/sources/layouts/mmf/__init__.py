"""The evaluation table of Databricks' Many Model Forecasting is read as a long table of horizons."""

from savi_spark.sources.layouts.mmf.layout import MmfLayout

LAYOUT = MmfLayout
