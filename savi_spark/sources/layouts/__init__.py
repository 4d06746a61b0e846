"""Ready layouts, which fill in the options for a known kind of archive."""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
