"""python -m benchmarks.abstaining [RUNS]: the simulation of B.6.1 in Choe (2023), beside its Table 4.2."""

import functools
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import polars as pl

import savi_spark as savi

ESTIMATORS = ("plugin", "ipw", "doubly_robust")
PUBLISHED = {
    "linear": ("1.00 (0.00)", "0.76 (0.09)", "1.00 (0.04)"),
    "random_forest": ("0.64 (0.02)", "0.14 (0.13)", "0.05 (0.07)"),
    "super_learner": ("0.91 (0.01)", "0.03 (0.12)", "0.05 (0.06)"),
    "auto": ("-", "-", "-"),
}


class Intervals(NamedTuple):
    missed: np.ndarray
    widths: np.ndarray


@functools.cache
def true_advantage():
    """b errs on 85% and a on 15% of the part of the square where their boundaries disagree."""
    x0, x1 = np.meshgrid(*[(np.arange(3000) + 0.5) / 3000] * 2)
    return 0.7 * float(((x0 + x1 >= 1) != (x0**2 + x1**2 >= 0.8)).mean())


def simulate(learner, estimator, runs):
    data = pl.concat(
        savi.datasets.abstaining_classifiers(seed=run).with_columns(run=run) for run in range(runs)
    )
    options = {
        "forecasts": ["a", "b"],
        "outcome": "y",
        "features": ["x0", "x1"],
        "by": "run",
        "score": "zero_one",
    }
    table = savi.counterfactual(
        data, **options, learner=learner, estimator=estimator, epsilon=0.2, folds=2
    ).comparisons
    covered = (table["lower"] <= true_advantage()) & (true_advantage() <= table["upper"])
    return Intervals(~covered.to_numpy(), (table["upper"] - table["lower"]).to_numpy())


def main(runs=200):
    print(
        "| learner | "
        + " | ".join(f"`{name}`: thesis | ours" for name in ESTIMATORS)
        + " |\n"
        + "|---" * 7
        + "|"
    )
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = {
            name: [pool.submit(simulate, name, estimator, runs) for estimator in ESTIMATORS]
            for name in PUBLISHED
        }
        for name, published in PUBLISHED.items():
            ours = (
                f"{own.result().missed.mean():.2f} ({own.result().widths.mean():.2f})" for own in found[name]
            )
            print(
                f"| `{name}` | " + " | ".join(map(" | ".join, zip(published, ours, strict=True))) + " |",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
