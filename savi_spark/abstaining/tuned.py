"""The learner `tuned`: several learners are cross-fitted, and the one with the least held-out loss is kept.

Its chances are then calibrated on all the held-out predictions (van der Laan, Luedtke and Carone 2024).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.threads import made_ahead

_LEAST_ROWS_A_BIN = 40
_ROWS_THAT_SETTLE_THE_CHOICE = 4000
_LANDMARKS = 150
_MOST_ROWS_A_TREE = 4000
_PENALTIES = np.logspace(-3, 4, 15)


class Split(NamedTuple):
    train: Ints
    held: Bools


def _candidates(rows: int, columns: int, seed: int) -> list[Callable[[], Any]]:
    """From the smoothest to the most flexible. Regressors serve for chances too."""
    from sklearn.dummy import DummyRegressor
    from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import SplineTransformer, StandardScaler

    def ridge(*steps: Any) -> Any:
        return make_pipeline(StandardScaler(), *steps, RidgeCV(_PENALTIES))

    def kernel(sharpness: float) -> Any:
        landmarks = min(_LANDMARKS, rows)
        return ridge(Nystroem(gamma=sharpness / columns, n_components=landmarks, random_state=seed))

    def forest() -> Any:
        sample = min(rows, _MOST_ROWS_A_TREE)
        return ExtraTreesRegressor(
            50, min_samples_leaf=5, bootstrap=True, max_samples=sample, random_state=seed
        )

    def boosting() -> Any:
        return HistGradientBoostingRegressor(
            max_leaf_nodes=12, min_samples_leaf=30, early_stopping=True, n_iter_no_change=5, random_state=seed
        )

    return [
        DummyRegressor,
        ridge,
        lambda: ridge(SplineTransformer(n_knots=8)),
        lambda: kernel(0.5),
        lambda: kernel(4),
        forest,
        boosting,
    ]


def _cross_fitted(
    candidates: Sequence[Callable[[], Any]], x: Floats, y: Floats, splits: Sequence[Split]
) -> Floats:
    """A line for each candidate, with NaN for rows that no split holds out. Each thread makes whole fits."""
    from threadpoolctl import ThreadpoolController

    libraries, predictions = ThreadpoolController(), np.full((len(candidates), len(y)), np.nan)

    def fit(task: tuple[int, Split]) -> None:
        index, (train, held) = task
        with libraries.limit(limits=1, user_api="openmp"):  # This limit holds for one thread only.
            predictions[index, held] = candidates[index]().fit(x[train], y[train]).predict(x[held])

    with libraries.limit(limits=1, user_api="blas"):
        list(made_ahead(fit, itertools.product(range(len(candidates)), splits)))
    return np.asarray(np.clip(predictions, np.nanmin(y), np.nanmax(y)))


def best_held_out(x: Floats, y: Floats, splits: Sequence[Split], seed: int) -> Floats:
    """Each row's prediction by the best candidate. Rows whose y is NaN are predicted, and not learnt from."""
    candidates = _candidates(min(len(split.train) for split in splits), x.shape[1], seed)
    judged = np.cumsum([np.count_nonzero(~np.isnan(y[split.held])) for split in splits])
    trial = int(np.searchsorted(judged, _ROWS_THAT_SETTLE_THE_CHOICE)) + 1
    tried = _cross_fitted(candidates, x, y, splits[:trial])
    best = int(np.nanmean(np.square(tried - y), axis=1).argmin())
    (rest,) = _cross_fitted([candidates[best]], x, y, splits[trial:])
    return np.asarray(np.where(np.isnan(rest), tried[best], rest))


def calibrated(chances: Floats, abstained: Floats) -> Floats:
    """Isotonic regression on bins of the chances. A few rows alone would give chances of 0 and 1."""
    from sklearn.isotonic import IsotonicRegression

    rows_a_bin = max(_LEAST_ROWS_A_BIN, 2 * math.sqrt(len(chances)))
    edges = np.quantile(chances, np.linspace(0, 1, int(len(chances) / rows_a_bin) + 1)[1:-1])
    bins = np.searchsorted(edges, chances)
    return np.asarray(IsotonicRegression().fit_transform(bins, abstained), dtype=np.float64)
