"""The engine for one machine. It computes with Polars, and reaches Delta tables through deltalake.

Frames stay lazy, and reach the fold in batches, so memory follows the groups and not the rows. The Spark
engine uses this one too: for small frames on the driver, and for the files that executors read themselves.
"""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
