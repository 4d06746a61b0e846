"""The options, defined once for keywords, flags and job files."""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
