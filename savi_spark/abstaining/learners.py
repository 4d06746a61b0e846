"""Learners estimate, from a row's features, the chance that a model abstains and the loss that it would have.

They are cross-fitted: the rows are dealt into folds, and each is predicted by a learner that was trained on
the other folds. The learner `tuned` cross-fits several, and keeps the one with the least held-out loss. Its
chances are then calibrated on all the held-out predictions (van der Laan, Luedtke and Carone 2024).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import EARLIEST, is_instant, is_text, numbers, ticks
from savi_spark.spec.options import CounterfactualSpec
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import InputError, missing_extra, nearest
from savi_spark.support.threads import made_ahead

NAMES = ("auto", "tuned", "linear", "random_forest", "super_learner")
_FOREST_ROWS = 20_000
# These are for the learner `tuned`.
_LEAST_ROWS_A_BIN = 40
_ROWS_THAT_SETTLE_THE_CHOICE = 4000
_LANDMARKS = 150
_MOST_ROWS_A_TREE = 4000
_PENALTIES = np.logspace(-3, 4, 15)


class Split(NamedTuple):
    train: Ints
    held: Bools


def for_chances(spec: CounterfactualSpec) -> Any:
    return spec.learner if spec.abstention_learner is None else spec.abstention_learner


def is_tuned(learner: Any) -> bool:
    return isinstance(learner, str) and learner == "tuned"


def check(spec: CounterfactualSpec) -> None:
    try:
        import sklearn  # noqa: F401
    except ImportError:
        raise missing_extra("Learning who abstains", "counterfactual") from None
    for learner in (spec.learner, for_chances(spec)):
        if isinstance(learner, str) and learner.replace("-", "_") not in NAMES:
            raise InputError(f"There is no learner {learner!r}. {nearest(learner, NAMES)}")
        if not isinstance(learner, str) and not all(hasattr(learner, name) for name in ("fit", "predict")):
            raise InputError(f"A learner is one of {', '.join(NAMES)}, or an estimator with fit and predict.")
    if hasattr(spec.learner, "predict_proba") and spec.abstention_learner is not None:
        raise InputError(
            "`learner` predicts losses when `abstention_learner` is given, so it must be a regressor."
        )


def _named(name: str, classify: bool, rows: int) -> Any:
    from sklearn import ensemble, linear_model, neighbors, svm
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    forest = ensemble.RandomForestClassifier if classify else ensemble.RandomForestRegressor
    if name == "linear":
        return make_pipeline(
            StandardScaler(), linear_model.LogisticRegression() if classify else linear_model.Ridge()
        )
    # A smoother forest would give narrower intervals, but its bias makes them miss too often.
    if name == "random_forest" or (name == "auto" and rows <= _FOREST_ROWS):
        return forest()
    if name == "super_learner":
        # Regressors serve for chances too, and do not fail on a fold that lacks one class.
        members = [
            (
                "neighbours",
                make_pipeline(StandardScaler(), neighbors.KNeighborsRegressor(min(20, max(rows // 3, 1)))),
            ),
            ("kernel", make_pipeline(StandardScaler(), svm.SVR())),
            ("forest", ensemble.RandomForestRegressor(50, min_samples_leaf=5)),
        ]
        return ensemble.StackingRegressor(members, linear_model.LinearRegression(positive=True), cv=3)
    return ensemble.HistGradientBoostingRegressor(min_samples_leaf=50)


def _predictions(learner: Any, classify: bool, seed: int, x: Floats, y: Floats, new: Floats) -> Floats:
    from sklearn.base import clone

    if y.min() == y.max():
        return np.full(len(new), y[0])
    model = (
        _named(learner.replace("-", "_"), classify, len(y))
        if isinstance(learner, str)
        else clone(learner, safe=False)
    )
    if hasattr(model, "get_params"):
        unseeded = [
            key for key, value in model.get_params().items() if key.endswith("random_state") and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
    if classify:
        model.fit(x, y.astype(np.int64))
        chances = model.predict_proba(new)[:, 1] if hasattr(model, "predict_proba") else model.predict(new)
        return np.asarray(np.clip(chances, 0, 1), dtype=np.float64)
    # Learners' defaults assume a target of about unit size.
    centre, scale = (y.mean(), y.std()) if isinstance(learner, str) else (0.0, 1.0)
    model.fit(x, (y - centre) / scale)
    return np.asarray(centre + scale * np.ravel(model.predict(new)), dtype=np.float64)


def design_matrix(features: pa.Table) -> Floats:
    """Text gets a column for each value. A missing number gets the median, and a column to mark it."""
    columns = []
    for column in features.columns:
        if is_text(column.type):
            values = pc.unique(column).sort()
            positions = pc.index_in(column, values).to_numpy()
            columns += [positions == index for index in range(len(values))]
            continue
        plain = (
            np.where(ticks(column) == EARLIEST, np.nan, ticks(column))
            if is_instant(column.type)
            else numbers(column)
        )
        absent = np.isnan(plain)
        columns.append(np.where(absent, 0.0 if absent.all() else np.nanmedian(plain), plain))
        columns += [absent] if absent.any() else []
    return np.column_stack(columns).astype(np.float64)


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


def _best_held_out(x: Floats, y: Floats, splits: Sequence[Split], seed: int) -> Floats:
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


def _held_out(learner: Any, classify: bool, seed: int, x: Floats, y: Floats, splits: list[Split]) -> Floats:
    if is_tuned(learner):
        best = _best_held_out(x, y, splits, seed)
        return calibrated(best, y) if classify else best
    predictions = np.zeros(len(y))
    for train, held in splits:
        predictions[held] = _predictions(learner, classify, seed, x[train], y[train], x[held])
    return predictions


def cross_fit(spec: CounterfactualSpec, x: Floats, losses: Floats) -> tuple[Floats, Floats]:
    """Each row's chance of abstaining and its expected loss, from learners that have not seen the row."""
    abstained: Bools = np.isnan(losses)
    chances, expected = np.zeros(len(losses)), np.zeros(len(losses))
    if not abstained.any():
        return chances, losses
    # Dealt out in turn, one kind after the other, so that every fold has its share of abstentions.
    shuffled = np.random.default_rng(spec.seed).permutation(len(losses))
    folds = np.empty(len(losses), dtype=np.int64)
    folds[shuffled[np.argsort(abstained[shuffled], kind="stable")]] = np.arange(len(losses)) % spec.folds
    splits = [Split(shuffled[folds[shuffled] != fold], folds == fold) for fold in np.unique(folds)]
    if spec.estimator != "plugin":
        chances = _held_out(for_chances(spec), True, spec.seed, x, abstained.astype(np.float64), splits)
    if spec.estimator != "ipw":
        for_losses = "auto" if hasattr(spec.learner, "predict_proba") else spec.learner
        answered = [Split(train[~abstained[train]], held) for train, held in splits]
        expected = _held_out(for_losses, False, spec.seed, x, losses, answered)
    return chances, expected
