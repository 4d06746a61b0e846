"""A folder of Spark's JSON part files is read, without what was never committed or is no data."""

import json

import polars as pl

import savi_spark as savi


def test_only_the_committed_parts_are_read(tmp_path):
    names = [f"part-00000-{letter}-c000.json" for letter in "abc"]
    for day, name in enumerate(names):
        pl.DataFrame({"day": [day], "y": [1], "a": [0.8], "b": [0.4]}).write_ndjson(tmp_path / name)
    (tmp_path / "schema.json").write_text('{"day": 9, "y": 1, "a": 0.1, "b": 0.1}')
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "day"}
    assert savi.compare(tmp_path, **options).comparisons["rounds"].to_list() == [3]

    (log := tmp_path / "_spark_metadata").mkdir()
    for batch, name in enumerate(names[:2]):
        (log / str(batch)).write_text("v1\n" + json.dumps({"path": f"file:///sink/{name}", "action": "add"}))
    result = savi.compare(tmp_path, **options)
    assert result.comparisons["rounds"].to_list() == [2]
    assert any("never committed" in note and names[2] in note for note in result.notes)
