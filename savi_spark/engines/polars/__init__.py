"""The engine for one machine."""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
