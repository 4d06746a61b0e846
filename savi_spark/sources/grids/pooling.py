# FORWARD
from savi_spark.sources.grids.blocks import PoolableBlocks, pooled_axes  # noqa: F401
