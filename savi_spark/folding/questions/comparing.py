# FORWARD
from savi_spark.folding.questions.comparison import (  # noqa: F401
    Differences,
)
