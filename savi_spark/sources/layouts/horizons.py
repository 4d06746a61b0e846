"""An archive that has several horizons takes its lag from them."""

from __future__ import annotations

from savi_spark.spec.options import Spec

HORIZON = "horizon"


def with_horizon_lag(spec: Spec, pooled: float, **for_horizon: object) -> Spec:
    """Fill in the lag: each horizon's own, or `pooled`, the longest one's, if rounds pool the horizons.

    The options in `for_horizon` are filled in only where each horizon has its own lag.
    """
    if spec.lag == HORIZON or (spec.lag is None and HORIZON in spec.by):
        return spec.with_defaults(lag=HORIZON, **for_horizon)
    return spec.with_defaults(lag=pooled)
