"""The Polars engine."""

import os
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
import polars as pl

import savi_spark as savi
from benchmarks.common import (
    DATA,
    LONG,
    REFERENCE,
    archive,
    in_fresh_process,
    long_archive,
    options,
    partitioned,
    ratio,
    row,
    seconds,
)


def comparing(path, models=3, **more):
    return lambda: savi.compare(path, **options(models), **more).comparisons


def group_mean(path):
    losses = [((pl.col(name) - pl.col("y")) ** 2).mean().alias(name) for name in options()["forecasts"]]
    return lambda: pl.scan_parquet(path).group_by("cell").agg(losses).collect(engine="streaming")


def base():
    path = archive()

    def with_a_champion():
        result = savi.compare(path, **options(), champion="m0")
        return result.comparisons, result.choices, result.alarms

    mean, ours, bernstein, long_run, adaptive, champion, by_group = seconds(
        group_mean(path),
        comparing(path),
        comparing(path, method="bernstein"),
        comparing(path, method="long_run"),
        comparing(path, method="adaptive"),
        with_a_champion,
        comparing(archive(order="group")),
    )
    ratio("default method, against a group mean", ours, mean)
    ratio("`bernstein`, against the base case", bernstein, ours)
    ratio("`long_run`, against the base case", long_run, ours)
    ratio("`adaptive`, against a group mean", adaptive, mean)
    ratio("with a `champion`, its choices and alarms, against the base case", champion, ours)
    ratio("sorted by group, against the base case", by_group, ours)


def one_partition():
    for form, name in (("delta", "a Delta table"), ("folders", "Parquet folders")):
        path = partitioned(form)
        part, whole = seconds(comparing(path, filter="zone = 3"), comparing(path))
        ratio(f"a filter that keeps 1 of 20 partitions of {name}, against the whole", part, whole)


def shuffled():
    path = archive(order="random")
    sort, ours = seconds(
        lambda: pl.scan_parquet(path).sort("cell", "day").collect(), comparing(path), repeats=2
    )
    ratio("random order, against Polars' sort", ours, sort)


def long_table():
    def comparing_long(path):
        return lambda: savi.compare(path, **LONG).comparisons

    small, large = long_archive(), long_archive(10_000)
    ratio(
        "a long table in time order, against the base case",
        *seconds(comparing_long(small), comparing(archive()), repeats=3),
    )
    peaks = [in_fresh_process(f"savi.compare({path!r}, **LONG).comparisons") for path in (large, small)]
    ratio("10 times that long table: peak memory", *peaks, "GB")


def many_models():
    (three,), path = seconds(comparing(archive()), repeats=3), archive(models=20)
    start = time.perf_counter()  # Once: it is long, and the base case has warmed the same kernels.
    comparing(path, 20)()
    twenty = time.perf_counter() - start
    ratio("20 models, time a pair, against the base case", twenty / 190, three / 3)


def ten_times_the_rows():
    small, large = archive(), archive(rounds=10_000)
    ratio("10 times the rows: time", *seconds(comparing(large), comparing(small), repeats=2))
    peaks = [in_fresh_process(f"savi.compare({path!r}, **options()).comparisons") for path in (large, small)]
    ratio("10 times the rows: peak memory", *peaks, "GB")


def million_groups():
    path = archive(1_000_000, 100)
    with tempfile.TemporaryDirectory(dir=DATA) as output:
        start = time.perf_counter()
        peak = in_fresh_process(f"savi.compare({path!r}, **options()).write({output!r})")
        middle = time.perf_counter()
        savi.load(output).report(f"{output}/report.html")
        report = (
            f"{os.path.getsize(f'{output}/report.html') / 1e3:.0f} kB in {time.perf_counter() - middle:.1f} s"
        )
    row(
        "1M groups by 100 rounds, to Delta",
        f"{peak:.2f} GB",
        f"{middle - start:.0f} s; report {report}",
    )


_PEER = """
import sys, time, warnings, pandas, comparecast
warnings.simplefilter("ignore")
games = pandas.read_csv(sys.argv[1])
times = []
for _ in range(4):
    start = time.perf_counter()
    comparecast.compare_forecasts(games, "fivethirtyeight", "vegas", "brier", v_opt=100)
    times.append(time.perf_counter() - start)
print(sorted(times[1:])[1])
"""


def paths():
    """comparecast needs an environment of its own; SAVI_PEER_PYTHON names its interpreter."""
    peer, path = os.environ.get("SAVI_PEER_PYTHON"), REFERENCE / "data" / "mlb.csv"
    if not peer or not path.exists():
        print("| `bernstein` paths | skipped: needs SAVI_PEER_PYTHON and the reference data | |")
        return
    theirs = float(
        subprocess.run([peer, "-c", _PEER, path], check=True, capture_output=True).stdout.split()[-1]
    )
    games = pl.read_csv(path, infer_schema_length=None).with_row_index("row")
    a, b, y = (games[name].to_numpy() for name in ("fivethirtyeight", "vegas", "y"))
    models = ["fivethirtyeight", "vegas", "laplace", "k29", "constant"]

    def table(count):
        settings = {"method": "bernstein", "v_opt": 100, "paths": True}
        return lambda: (
            savi.compare(games, forecasts=models[:count], outcome="y", time="row", **settings).paths
        )

    def arrays():
        brier = savi.scores.Brier()
        savi.stats.Fold("bernstein", bound=1, v_opt=100).update(brier.loss(b, y) - brier.loss(a, y))

    on_arrays, one, ten = seconds(arrays, table(2), table(5), repeats=15)
    for case, ours in (
        ("`stats.Fold`", on_arrays),
        ("`compare`, one pair", one),
        ("`compare`, a pair of ten", ten / 10),
    ):
        detail = f"{1e3 * ours:.3g} ms against {1e3 * theirs:.0f} ms"
        row(
            f"`bernstein` paths by {case}, against comparecast",
            f"{theirs / ours:.0f} times faster",
            detail,
        )


def crps():
    import scoringrules

    random, rows = np.random.default_rng(0), 400_000
    y, a, b = random.normal(size=rows), random.normal(size=(rows, 50)), random.normal(0.1, 1, (rows, 50))
    data = pl.DataFrame(
        {"day": np.arange(rows) // 400, "cell": np.arange(rows) % 400, "y": y, "m0": a, "m1": b}
    )

    def theirs():
        return [scoringrules.crps_ensemble(y, members, estimator="qd", backend="numba") for members in (a, b)]

    ours, peer = seconds(lambda: savi.compare(data, **options(2), score="crps").comparisons, theirs)
    ratio("CRPS of 50 members, against scoringrules", ours, peer)


def first_waits():
    savi_command = shutil.which("savi", path=os.path.dirname(sys.executable))
    airports = REFERENCE / "data" / "airports.csv"

    def timed(*arguments, **environment):
        start = time.perf_counter()
        subprocess.run(
            [savi_command, *arguments], check=True, capture_output=True, env=os.environ | environment
        )
        return time.perf_counter() - start

    waits = [("`savi --help`", min(timed("--help") for _ in range(3)))]
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "--forecasts",
            "idr,hclr,hclr_noscale",
            "--outcome",
            "rain",
            "--time",
            "date",
            "--by",
            "airport,lead",
            "--lag",
            "lead",
        ]
        for case in ("first run, compiling", "second run") if airports.exists() else ():
            wait = timed(
                "compare", airports, *flags, "--output", f"{folder}/out", NUMBA_CACHE_DIR=f"{folder}/cache"
            )
            waits.append((f"airports, {case}", wait))
    for case, wait in waits:
        row(case, f"{wait:.2f} s")
