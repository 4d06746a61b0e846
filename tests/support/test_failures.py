"""Only a failure of storage or of a library is passed over. A mistake in our own code never is."""

import polars as pl
import pytest

from savi_spark.support.failures import logged_if_refused, unless_refused


def test_a_refusal_ends_its_block_and_a_mistake_is_raised(tmp_path):
    steps = []
    with unless_refused():
        steps.append("before")
        pl.read_parquet(tmp_path / "absent.parquet")
        steps.append("after")
    assert steps == ["before"]
    with pytest.raises(KeyError), unless_refused():
        raise KeyError("ours")


def test_refused_side_work_is_logged_without_secrets(caplog):
    with logged_if_refused("comment on the table", {"aws_secret_access_key": "open-sesame"}):
        raise PermissionError("the key open-sesame may not alter it")
    assert "Could not comment on the table: the key" in caplog.text
    assert "open-sesame" not in caplog.text
    with pytest.raises(KeyError), logged_if_refused("comment on the table", {}):
        raise KeyError("ours")
