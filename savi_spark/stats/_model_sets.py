"""Which models may still be the best (Arnold, Gavrilopoulos, Schulz and Ziegel 2024)."""

from __future__ import annotations

import math

import numpy as np

from savi_spark.stats._merging import LOG_LARGEST_E, log_calibrator
from savi_spark.stats._rule import lag_factor
from savi_spark.stats._segments import Segments
from savi_spark.stats._streams import TRACE_LOG_E, TRACE_LOG_PEAK
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.compiling import jit


def beaten_on_average(
    log_e_a: Floats, log_e_b: Floats, log_k: Floats, pairs: Ints, models: int, alpha: float
) -> Bools:
    """(groups, models): whether some j has e(j beats i) >= k m (m - 1) / alpha just now."""
    level = log_k + math.log(models * (models - 1) / alpha)
    beaten = np.zeros((len(level), models), dtype=np.bool_)
    for pair, (a, b) in enumerate(pairs):
        beaten[:, b] |= log_e_a[:, pair] >= level
        beaten[:, a] |= log_e_b[:, pair] >= level
    return beaten


@jit
def drop_for_good(
    dropped: Floats, pairs: Ints, traces: Floats, segments: Segments, alpha: float, against: Floats
) -> None:
    """At every round run e-Holm on e_i, the mean over j of e(j beats i); f(p) stands in beyond lag 1.

    `dropped` is (groups, models) and `against` is scratch space for e_i.
    """
    models = dropped.shape[1]
    for k in range(len(segments.slots)):
        lag = segments.lags[k]
        log_k = math.log(lag_factor(lag))
        for i in range(segments.starts[k], segments.stops[k]):
            for model in range(models):
                against[model] = 0.0
            for pair in range(len(pairs)):
                for side in range(2):
                    log_e = traces[pair, TRACE_LOG_E + side, i]
                    if lag > 1:
                        log_e = log_calibrator(min(log_k - traces[pair, TRACE_LOG_PEAK + side, i], 0.0))
                    against[pairs[pair, 1 - side]] += math.exp(min(log_e, LOG_LARGEST_E)) / (models - 1)
            threshold = 1 / alpha
            for model in range(models):
                threshold += max(1 / alpha - against[model], 0.0)
            for model in range(models):
                if against[model] >= threshold:
                    dropped[segments.slots[k], model] = 1.0
