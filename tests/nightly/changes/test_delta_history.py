"""Tables that are reached by name alone, as in Unity Catalog, and a default file system that is elsewhere."""

import pytest

from savi_spark.engines.storage import Commit
from savi_spark.nightly.changes.delta_history import only_adds
from savi_spark.support.locations import absolute


@pytest.mark.parametrize(
    ("operation", "parameters", "metrics", "expected"),
    [
        ("WRITE", {"mode": "Append"}, {}, True),
        ("WRITE", {"mode": "Overwrite"}, {}, False),
        ("STREAMING UPDATE", {"outputMode": "Complete"}, {}, False),
        ("MERGE", {}, {"numTargetRowsUpdated": "0", "numTargetRowsDeleted": "0"}, True),
        ("MERGE", {}, {"numTargetRowsUpdated": "2", "numTargetRowsDeleted": "0"}, False),
        ("DELETE", {}, {}, False),
        ("OPTIMIZE", {}, {}, True),
        ("DROP COLUMNS", {"columns": '["note"]'}, {}, True),
        ("DROP COLUMNS", {"columns": '["Rain"]'}, {}, False),
        ("RESTORE", {}, {}, False),
        ("SOMETHING NEW", {}, {}, False),
    ],
)
def test_what_a_history_proves(operation, parameters, metrics, expected):
    assert only_adds(Commit(1, 0, operation, parameters, metrics), ["rain", "day"]) == expected


def test_a_volume_has_one_spelling():
    assert absolute("dbfs:/Volumes/main/weather/a.parquet") == "/Volumes/main/weather/a.parquet"
