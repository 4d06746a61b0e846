"""Archives to measure on, and the measuring."""

import contextlib
import io
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

DATA = Path(os.environ.get("SAVI_BENCH_DATA", Path(tempfile.gettempdir()) / "savi-bench"))
REFERENCE = Path(os.environ.get("SAVI_REFERENCE_DATA", "../shared"))


def days(groups, first, count, models=3):
    """Rain forecasts for every group on each day, in time order. Later models are a little noisier."""
    random, rows = np.random.default_rng(first), groups * count
    chance = random.beta(1, 2, rows)
    columns = {
        "day": np.repeat(np.arange(first, first + count, dtype=np.int32), groups),
        "cell": np.tile(np.arange(groups, dtype=np.int32), count),
        "y": (random.random(rows) < chance).astype(np.int8),
    }
    for model in range(models):
        noise = random.normal(0, 0.08 + 0.06 * model / (models - 1), rows)
        columns[f"m{model}"] = np.clip(chance + noise, 0.001, 0.999)
    return pl.DataFrame(columns).with_columns(pl.col("day").cast(pl.Date))


def archive(groups=20_000, rounds=1000, models=3, order="time"):
    """The path of a Parquet file, which is written once and then reused."""
    path = DATA / f"{groups}x{rounds}x{models}-{order}.parquet"
    if not path.exists():
        DATA.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        if order == "time":
            step = max(2_000_000 // groups, 1)
            schema = days(1, 0, 1, models).to_arrow().schema
            with pq.ParquetWriter(partial, schema, use_dictionary=["day", "cell", "y"]) as writer:
                for first in range(0, rounds, step):
                    writer.write_table(
                        days(groups, first, min(step, rounds - first), models).to_arrow(), 250_000
                    )
        else:
            rows = pl.read_parquet(archive(groups, rounds, models))
            rows = (
                rows.sort("cell", "day")
                if order == "group"
                else rows.sample(fraction=1, shuffle=True, seed=0)
            )
            floats = {"use_dictionary": ["day", "cell", "y"]}
            pq.write_table(rows.to_arrow(), partial, 250_000, **floats)
        partial.rename(path)
    return str(path)


def partitioned(form):
    """The base case in 20 partitions of `zone`, as a Delta table or as folders of Parquet."""
    path = DATA / f"partitioned-{form}"
    if not path.exists():
        partial = path.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        for zone in range(20):
            rows = pl.scan_parquet(archive()).filter(pl.col("cell") % 20 == zone).collect()
            if form == "delta":
                zoned = rows.with_columns(zone=zone)
                zoned.write_delta(partial, mode="append", delta_write_options={"partition_by": "zone"})
            else:
                rows.write_parquet(partial / f"zone={zone}/rows.parquet", mkdir=True, row_group_size=250_000)
        partial.rename(path)
    return str(path)


def options(models=3):
    return {
        "forecasts": [f"m{model}" for model in range(models)],
        "outcome": "y",
        "time": "day",
        "by": "cell",
    }


def seconds(*works, repeats=5):
    """The median time of each, after one warm-up, taking turns so that a noisy moment hits all alike."""
    times = [[] for _ in works]
    for _ in range(repeats + 1):
        for taken, work in zip(times, works, strict=True):
            start = time.perf_counter()
            work()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in times]


def peak_gigabytes(pid="self"):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def process_tree():
    """This process, and all that descend from it."""
    pending = [os.getpid()]
    while pending:
        yield (pid := pending.pop())
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            with contextlib.suppress(OSError):
                pending += map(int, children.read_text().split())


def in_fresh_process(code):
    """The peak memory, in GB, of a process that runs this."""
    script = f"import savi_spark as savi\nfrom benchmarks.common import *\n{code}\nprint(peak_gigabytes())"
    return float(
        subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE).stdout.split()[-1]
    )


def row(case, figure, detail=""):
    print(f"| {case} | {figure} | {detail} |", flush=True)


def ratio(case, ours, baseline, unit="s"):
    row(case, f"{ours / baseline:.2f} times", f"{ours:.3g} {unit} against {baseline:.3g} {unit}")


def markdown_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def quietly(work, *arguments, **keywords):
    with contextlib.redirect_stdout(io.StringIO()):
        return work(*arguments, **keywords)


def long_archive(rounds=1000):
    """The base case with a row for each model, in time order."""
    path, groups = DATA / f"long-{rounds}.parquet", 20_000
    if not path.exists():
        DATA.mkdir(parents=True, exist_ok=True)

        def melted(first, count):
            rows = days(groups, first, count).unpivot(index=["day", "cell", "y"], variable_name="model")
            return rows.sort("day", "cell", maintain_order=True).to_arrow()

        partial, repeated = path.with_suffix(".partial"), ["day", "cell", "y", "model"]
        with pq.ParquetWriter(partial, melted(0, 1).schema, use_dictionary=repeated) as writer:
            for first in range(0, rounds, 100):
                writer.write_table(melted(first, 100), 250_000)
        partial.rename(path)
    return str(path)


LONG = {"model": "model", "value": "value", "outcome": "y", "time": "day", "by": "cell"}
