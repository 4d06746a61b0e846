# FORWARD
from savi_spark.scores._conversions import odds_faults, probabilities_of  # noqa: F401
