"""A real S3 protocol server on loopback."""

import io
import sys

import boto3
import deltalake
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, assert_same, free_port, serving
from tests.nightly.test_nightly import days

pytestmark = pytest.mark.slow

SECRET = "not-a-real-secret-0123"


@pytest.fixture
def store(monkeypatch):
    """In a process of its own, because deltalake holds the GIL while it lists files."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    port = free_port()
    with serving([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], port):
        endpoint, keys = (
            f"http://127.0.0.1:{port}",
            {"aws_access_key_id": "tester", "aws_secret_access_key": SECRET},
        )
        client = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)
        client.create_bucket(Bucket="archive")
        yield (
            client,
            keys | {"aws_endpoint_url": endpoint, "aws_region": "us-east-1", "aws_allow_http": "true"},
        )


@pytest.mark.parametrize("form", ["delta", "parquet", "csv"])
def test_a_job_runs_in_an_object_store_and_keeps_its_secret(store, form):
    client, options = store
    source, output = f"s3://archive/{form}/source", f"s3://archive/{form}/out"
    for first, stop in ((0, 20), (20, 21)):
        if form == "delta":
            deltalake.write_deltalake(
                source, days(first, stop).to_arrow(), mode="append", storage_options=options
            )
        else:
            getattr(days(first, stop), f"write_{form}")(data := io.BytesIO())
            client.put_object(Bucket="archive", Key=f"{form}/source/{first}.{form}", Body=data.getvalue())
        run = savi.run(source=source, output=output, storage_options=options, **OPTIONS)
    assert (run.groups_updated, run.groups_recomputed) == (6, 0)
    assert_same(
        savi.load(output, storage_options=options).comparisons.drop("run_id"),
        savi.compare(days(0, 21), **OPTIONS).comparisons,
    )
    with pytest.raises(savi.InputError) as raised:
        savi.run(source=f"{source}-{SECRET}", output=output, storage_options=options, **OPTIONS)
    assert SECRET not in str(raised.value)
    for name in ("runs", "state", "about"):
        assert SECRET not in str(pl.read_delta(f"{output}/{name}", storage_options=options).rows())


def test_markers_and_spellings_are_heeded_in_an_object_store(store):
    client, options = store
    for index, rename in enumerate([{}, {"b": "B"}, {}, {}]):
        days(10 * index, 10 * index + 10).rename(rename).write_parquet(data := io.BytesIO())
        name = f"part-{index}-tid-{index}-x.parquet"
        client.put_object(Bucket="archive", Key=f"sink/{name}", Body=data.getvalue())
        logged = f'v1\n{{"path": "s3://archive/sink/{name}", "action": "add"}}'
        if index < 3:
            client.put_object(Bucket="archive", Key=f"sink/_spark_metadata/{index}", Body=logged.encode())
    client.put_object(Bucket="archive", Key="sink/_started_2", Body=b"")
    found = savi.compare("s3://archive/sink", storage_options=options, **OPTIONS)
    assert_same(found.comparisons, savi.compare(days(0, 20), **OPTIONS).comparisons)
    assert "Left out: 2 files" in "".join(found.notes)


def test_secrets_in_a_location_are_not_shown():
    from savi_spark.support.locations import scrubbed

    assert (
        scrubbed("Could not open az://me:hunter2@box/path?sig=abc&se=1 today")
        == "Could not open az://box/path today"
    )
