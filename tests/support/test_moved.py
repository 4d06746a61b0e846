import importlib

import pytest


@pytest.mark.parametrize(
    ("path", "name", "place"),
    [
        ("engines.spark_session", "session", "engines.spark.session"),
        ("engines.polars", "PolarsEngine", "engines.polars.engine"),
        ("engines.base", "DeltaTable", "engines.storage"),
        ("spec", "Spec", "spec.options"),
    ],
)
def test_a_released_path_leads_to_the_code_that_moved(path, name, place):
    old, new = (importlib.import_module(f"savi_spark.{own}") for own in (path, place))
    assert getattr(old, name) is getattr(new, name)
    assert not hasattr(old, "absent")


def test_other_paths_stay_unknown():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("savi_spark.engines.absent")
