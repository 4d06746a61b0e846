"""The engine for clusters. It keeps to what Spark Connect and serverless Databricks allow.

So it uses no RDD, cache or checkpoint, and changes no setting of the session. `engine` has the operations on
DataFrames, and `driver` adds to them the small frames that are kept in Polars. `folding`, `shuffling` and
`workers` run on the executors. They are plain Arrow, and can be tested without Java.
"""

from savi_spark.support.moved import forwarding

__getattr__ = forwarding(__name__)
