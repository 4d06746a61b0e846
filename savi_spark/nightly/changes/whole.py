# FORWARD
from savi_spark.nightly.changes.tracker import SignatureTracker as WholeTracker  # noqa: F401
