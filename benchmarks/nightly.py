"""One more night, on a Delta source with a file for each day."""

import os
import statistics
import tempfile
import time

import deltalake

import savi_spark as savi
from benchmarks.common import DATA, days, options, quietly, ratio

GROUPS = 20_000


class Job:
    def __init__(self, folder, history):
        """The history is a file for each day, committed in one go: a log looks so after its checkpoints."""
        self.source, self.output, self.day = f"{folder}/source-{history}", f"{folder}/out-{history}", history
        os.makedirs(self.source)
        for day in range(history):
            shared = f"{folder}/{day:05d}.parquet"
            if not os.path.exists(shared):
                days(GROUPS, day, 1).write_parquet(shared, compression="snappy")
            os.link(shared, f"{self.source}/{day:05d}.parquet")
        deltalake.convert_to_deltalake(self.source)
        deltalake.DeltaTable(self.source).create_checkpoint()
        self.run()

    def append(self):
        days(GROUPS, self.day, 1).write_delta(self.source, mode="append")
        self.day += 1

    def run(self, **more):
        start = time.perf_counter()
        quietly(savi.run, source=self.source, output=self.output, **options(), **more)
        return time.perf_counter() - start

    def night(self):
        self.append()
        return self.run()


def nights():
    DATA.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        short, middle, long = (Job(folder, history) for history in (200, 1000, 2000))
        times = [[short.night(), long.night(), middle.night(), middle.run(rebuild=True)] for _ in range(6)]
    after_200, after_2000, after_1000, rebuild = (
        statistics.median(taken[1:]) for taken in zip(*times, strict=True)
    )
    ratio("one more night after 2,000 days, against after 200", after_2000, after_200)
    ratio("one more night after 1,000 days, against a rebuild", after_1000, rebuild)
