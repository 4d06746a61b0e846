"""Gridded forecasts from xarray, NetCDF and Zarr."""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
