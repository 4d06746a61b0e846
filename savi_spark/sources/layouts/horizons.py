"""The lag of an archive that has several horizons."""

from __future__ import annotations

from savi_spark.spec.options import Spec

HORIZON = "horizon"


def with_horizon_lag(spec: Spec, pooled: float, **for_horizon: object) -> Spec:
    """Each horizon has its own lag. Rounds that pool the horizons need the longest one's, `pooled`."""
    if spec.lag == HORIZON or (spec.lag is None and HORIZON in spec.by):
        return spec.with_defaults(lag=HORIZON, **for_horizon)
    return spec.with_defaults(lag=pooled)
