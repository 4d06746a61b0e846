import fcntl
import gc
import os
from contextlib import ExitStack
from pathlib import Path

import polars as pl
import pytest

from savi_spark.routing.choice import ROUTES
from savi_spark.routing.running import _forcing

# Spark spends a tiny job on planning and on compiling what it has generated. An optimising compiler and a
# concurrent collector cost more than they save, and Delta's queries overflow the usual cache of classes.
FOR_TINY_JOBS = (
    "-XX:TieredStopAtLevel=1",
    "-XX:ReservedCodeCacheSize=400m",
    "-XX:+UseSerialGC",
    "-Dspark.sql.codegen.cache.maxEntries=4000",
)


def unavailable(reason):
    """Skip on a developer's machine; under CI, where everything is installed, fail."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The Spark tests make two groups of about equal length, so that two workers each need one JVM.

    xdist starts the largest groups first, so the short tests come last and even out the workers.
    """
    for item in items:
        if item.get_closest_marker("spark"):
            is_of_the_engine = item.path.parent.name == "spark"
            item.add_marker(pytest.mark.xdist_group("spark_engine" if is_of_the_engine else "on_spark"))


def pytest_collection_finish():
    """The many libraries that are loaded by now would otherwise be searched for garbage again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def reference():
    folder = Path(os.environ.get("SAVI_REFERENCE_DATA", Path(__file__).parents[2] / "shared")).resolve()
    if not (folder / "expected").is_dir():
        unavailable("The reference archives are absent. Point SAVI_REFERENCE_DATA at their folder.")
    return folder


@pytest.fixture(scope="session")
def airports(reference):
    return pl.read_csv(reference / "data/airports.csv", try_parse_dates=True, infer_schema_length=None)


@pytest.fixture(scope="session")
def games(reference):
    """`game` repeats for double-headers, and the published figures take each row as a round."""
    return pl.read_csv(reference / "data/mlb.csv", infer_schema_length=None).with_row_index("row")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from savi_spark.engines.spark.session import GET_JAVA, has_java, session

    if not has_java():
        unavailable(GET_JAVA)
    os.environ.setdefault("JAVA_TOOL_OPTIONS", " ".join(FOR_TINY_JOBS))
    # Two workers must not fetch Delta's jars into one cache at once.
    with open(tmp_path_factory.getbasetemp().parent / "spark.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        started = session()
    started.conf.set("spark.sql.shuffle.partitions", "2")
    # Every source here is tiny, and Spark's own fold is what must be tested.
    with _forcing(*set(ROUTES) - {"files/driver", "rows/driver"}):
        yield started


@pytest.fixture
def force():
    """Give a function that allows only the named routes from then on. Call it once `spark` has started."""
    with ExitStack() as stack:
        yield lambda *routes: stack.enter_context(_forcing(*routes))


@pytest.fixture(params=["polars", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param
