# FORWARD
from savi_spark.sources.layouts.registry import layout_guesses  # noqa: F401
