"""Each kind of source has a layout: one file behind the interface in `layout.py`."""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
