"""The engine for clusters. It keeps to what Spark Connect and serverless Databricks allow."""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
