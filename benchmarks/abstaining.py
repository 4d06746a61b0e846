"""python -m benchmarks.abstaining [RUNS]: the simulation of B.6.1 in Choe (2023), beside its Table 4.2."""

import functools
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import polars as pl

import savi_spark as savi
from savi_spark.abstaining import learners
from savi_spark.spec.options import CounterfactualSpec

ESTIMATORS = ("plugin", "ipw", "doubly_robust")
PUBLISHED = {
    "linear": ("1.00 (0.00)", "0.76 (0.09)", "1.00 (0.04)"),
    "random_forest": ("0.64 (0.02)", "0.14 (0.13)", "0.05 (0.07)"),
    "super_learner": ("0.91 (0.01)", "0.03 (0.12)", "0.05 (0.06)"),
}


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
    frames = []
    for run in runs:
        data = savi.datasets.abstaining_classifiers(seed=run).with_columns(run=run)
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


def main(runs=200):
    print("| learner | " + " | ".join(f"`{name}`: thesis | ours" for name in ESTIMATORS) + " |")
    print("|---" * 7 + "|")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name, published in PUBLISHED.items():
            halves = list(pool.map(simulate, [name] * 2, (range(0, runs, 2), range(1, runs, 2))))
            means = (
                np.concatenate([half[own] for half in halves], axis=1).mean(axis=1) for own in ESTIMATORS
            )
            cells = (
                f"{theirs} | {ours[0]:.2f} ({ours[1]:.2f})"
                for theirs, ours in zip(published, means, strict=True)
            )
            print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
