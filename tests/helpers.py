import contextlib
import datetime
import io
import os
import signal
import socket
import subprocess
import tempfile
import time
from types import SimpleNamespace

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import binomtest

from savi_spark import cli

OPTIONS = {"forecasts": ["a", "b", "c"], "outcome": "y", "time": "day", "by": ["site", "lead"], "lag": "lead"}
AIRPORTS = {
    "forecasts": ["idr", "hclr", "hclr_noscale"],
    "outcome": "rain",
    "time": "date",
    "by": ["airport", "lead"],
    "lag": "lead",
}
START = datetime.date(2024, 1, 1)


def archive(seed=0, days=120, sites=("north", "south", None), leads=(1, 3), copies=1, gaps=0.0):
    """Probabilities a, b, c of y, and forecasts u, v of an amount. a is best in the north, else b."""
    random = np.random.default_rng(seed)
    index = [
        (day, site, lead, copy)
        for day in range(days)
        for site in sites
        for lead in leads
        for copy in range(copies)
    ]
    day, site, lead, copy = zip(*index, strict=True)
    rows, north = len(index), np.array([own == "north" for own in site])
    chance, amount = random.beta(0.4, 0.4, rows), random.gamma(2, 2, rows)

    def gappy(values):
        return pl.Series(np.where(random.random(rows) < gaps, np.nan, values), nan_to_null=True)

    def noisy(size):
        return gappy(np.clip(chance + random.normal(0, 1, rows) * size, 0, 1))

    return pl.DataFrame(
        {
            "day": [START + datetime.timedelta(days=own) for own in day],
            "site": pl.Series(site, dtype=pl.String),
            "lead": lead,
            "copy": copy,
            "y": gappy(random.random(rows) < chance),
            "a": noisy(np.where(north, 0.02, 0.9)),
            "b": noisy(np.where(north, 0.9, 0.02)),
            "c": noisy(0.3),
            "amount": gappy(amount),
            "u": gappy(amount + random.normal(0, 0.5, rows)),
            "v": gappy(amount + random.normal(2, 2, rows)),
            "w": random.choice([0.0, 0.5, 1.0, 3.0], rows),
            "chosen": random.random(rows) < 0.9,
        }
    )


def local(table):
    """Any engine's table as a Polars frame, sorted by its key."""
    if not isinstance(table, pl.DataFrame):
        table = pl.DataFrame(table.toArrow() if hasattr(table, "toArrow") else _arrow_of_spark_3(table))
    if "problem" in table.columns or "rival" in table.columns:
        return table.sort(table.columns)
    last = max(index for index, name in enumerate(table.columns) if name in ("model", "model_b"))
    key = table.columns[: last + 1] + (
        ["rounds"] if "lower" in table.columns and "rows" not in table.columns else []
    )
    key += ["rounds"] * ("bias" in table.columns and "rows" not in table.columns)
    key += [name for name in table.columns[last + 1 : last + 2] if name in ("feature", "bin")]
    return table.sort([pl.nth(table.columns.index(name)) for name in key])


def _arrow_of_spark_3(table):
    from pyspark.sql.pandas.types import to_arrow_schema

    if hasattr(table, "_to_table"):
        return table._to_table()[0]
    rows = pa.Table.from_batches(
        table._collect_as_arrow() or [], None if table.head(1) else to_arrow_schema(table.schema)
    )
    # Spark 4 gives instants in UTC, whatever the session calls its zone.
    return pl.DataFrame(rows).with_columns(pl.selectors.datetime(time_zone="*").dt.convert_time_zone("UTC"))


def stored(folder, name):
    return local(pl.read_delta(f"{folder}/{name}").drop("run_id", strict=False))


def assert_same(found, expected, tolerance=1e-9, **more):
    assert_frame_equal(local(found), local(expected), rel_tol=tolerance, abs_tol=1e-11, **more)


def assert_matches(found, expected, tolerance=1e-8):
    """`found` has at least the rows' keys and values of `expected`."""
    assert len(expected) > 0
    assert_same(local(found).select(expected.columns), expected, tolerance, check_dtypes=False)


def assert_rate_within(failures, level):
    """Fails if the observed rate is above the level by more than chance allows."""
    failures = np.asarray(failures)
    assert binomtest(int(failures.sum()), failures.size, level, alternative="greater").pvalue > 0.01, (
        failures.mean()
    )


def once_on_spark(*cases):
    """Parameters that end in an engine: every case on Polars, and the first on Spark, which is slow."""
    cases = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [*((*case, "polars") for case in cases), pytest.param(*cases[0], "spark", marks=pytest.mark.spark)]


def flags(options):
    words = []
    for key, value in options.items():
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        words += ["--" + key.replace("_", "-")] + ([] if value is True else [text])
    return words


def savi_command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = cli.execute([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def serving(command, port, **environment):
    """Run a server on loopback, and stop it with all that it started."""
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            command, stdout=log, stderr=log, start_new_session=True, env=os.environ | environment
        )
        try:
            for _ in range(900):
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                    break
                if server.poll() is not None:
                    log.seek(0)
                    raise RuntimeError(log.read().decode()[-3000:])
                time.sleep(0.2)
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def assert_airports(found, reference, method="range"):
    expected = pl.read_csv(reference / "expected/airports.csv").filter(method=method)
    expected = expected.filter(pl.col("model_a").is_in(local(found)["model_a"].unique().to_list())).drop(
        "score"
    )
    assert len(expected) >= 20
    assert_matches(found, expected, 1e-7)
