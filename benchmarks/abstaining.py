"""python -m benchmarks.abstaining [RUNS [LEARNER ...]]: B.6.1 of Choe (2023), beside its Table 4.2."""

import functools
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import polars as pl

import savi_spark as savi
from savi_spark.abstaining import learners
from savi_spark.spec.options import CounterfactualSpec
from savi_spark.support.threads import use_one_thread

ESTIMATORS = ("plugin", "ipw", "doubly_robust")
PUBLISHED = {
    "linear": ("1.00 (0.00)", "0.76 (0.09)", "1.00 (0.04)"),
    "random_forest": ("0.64 (0.02)", "0.14 (0.13)", "0.05 (0.07)"),
    "super_learner": ("0.91 (0.01)", "0.03 (0.12)", "0.05 (0.06)"),
}
SMOOTH = {"forecasts": ["a", "b"], "score": "loss", "features": "x"}
# The rows of a run. With the last, `auto` is boosting.
ROWS = {**dict.fromkeys((*PUBLISHED, "tuned"), 2000), "auto": 80_000}


class Intervals(NamedTuple):
    missed: np.ndarray
    widths: np.ndarray


@functools.cache
def true_advantage():
    """b errs on 85% and a on 15% of the part of the square where their boundaries disagree."""
    x0, x1 = np.meshgrid(*[(np.arange(3000) + 0.5) / 3000] * 2)
    return 0.7 * float(((x0 + x1 >= 1) != (x0**2 + x1**2 >= 0.8)).mean())


def simulate(learner, runs):
    """For each estimator, the intervals of these runs. The learners are fitted once, for all three."""
    settings = CounterfactualSpec(learner=learner, folds=2)
    use_one_thread()  # The runs are shared among processes.
    frames = []
    for run in runs:
        data = savi.datasets.abstaining_classifiers(ROWS[learner], seed=run).with_columns(run=run)
        for model in "ab":
            losses = ((data[model] >= 0.5) != (data["y"] == 1)).cast(pl.Float64).to_numpy()
            chances, expected = learners.cross_fit(settings, data.select("x0", "x1").to_numpy(), losses)
            data = data.with_columns(**{f"chance_{model}": chances, f"loss_{model}": expected})
        frames.append(data)
    options = {"forecasts": ["a", "b"], "outcome": "y", "by": "run", "score": "zero_one", "epsilon": 0.2}
    options |= {"abstention_columns": ["chance_a", "chance_b"], "loss_columns": ["loss_a", "loss_b"]}
    found = {}
    for estimator in ESTIMATORS:
        table = savi.counterfactual(pl.concat(frames), **options, estimator=estimator).comparisons
        lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
        found[estimator] = Intervals((true_advantage() < lower) | (true_advantage() > upper), upper - lower)
    return found


def smoothly_abstaining(rows):
    """Losses of 0 and 1, with one feature x. a abstains with a chance of 0.1 + 0.7x."""
    random = np.random.default_rng(0)
    x = random.random(rows)
    errs, abstains = random.random(rows) < 0.2 + 0.4 * x, random.random(rows) < 0.1 + 0.7 * x
    losses = {"a": np.where(abstains, np.nan, errs), "b": (random.random(rows) < 0.4) * 1.0}
    return pl.DataFrame({"x": x, **losses}).fill_nan(None)


def smooth_case():
    print("| learner | width | capped chances | seconds |\n|---|---|---|---|")
    data = smoothly_abstaining(20_000)
    savi.counterfactual(data.head(200), **SMOOTH, learner="linear")  # Imports and compiles.
    for name in ("linear", "tuned", "auto"):
        start = time.perf_counter()
        row = savi.counterfactual(data, **SMOOTH, learner=name).comparisons.row(0, named=True)
        width, capped = row["upper"] - row["lower"], row["capped_a"]
        print(f"| `{name}` | {width:.4f} | {capped:,} | {time.perf_counter() - start:.1f} |")


def main(runs=200, *names):
    smooth_case()
    print("\n| learner | rows | " + " | ".join(f"`{name}`: thesis | ours" for name in ESTIMATORS) + " |")
    print("|---" * 8 + "|")
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in names or ROWS:
            tens = [range(start, min(start + 10, int(runs))) for start in range(0, int(runs), 10)]
            parts = list(pool.map(functools.partial(simulate, name), tens))
            means = (
                np.concatenate([part[estimator] for part in parts], axis=1).mean(axis=1)
                for estimator in ESTIMATORS
            )
            cells = (
                f"{theirs} | {missed:.3f} ({width:.3f})"
                for theirs, (missed, width) in zip(PUBLISHED.get(name, ("-",) * 3), means, strict=True)
            )
            print(f"| `{name}` | {ROWS[name]:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
