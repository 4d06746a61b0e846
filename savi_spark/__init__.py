"""Which forecaster is better, where, and how sure are we?

The public interface is what `__all__` names here and in `stats`, `scores`, `references` and `datasets`.
"""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from savi_spark.support.errors import ConcurrentRunError, InputError, SaviError
from savi_spark.support.moved import MovedModules
from savi_spark.support.notices import Notice

if TYPE_CHECKING:
    from savi_spark import datasets, references, scores, stats
    from savi_spark.api import calibration, compare, counterfactual, load, run
    from savi_spark.nightly.runs import Run
    from savi_spark.results import CalibrationResult, CounterfactualResult, Result

__version__ = "0.1.0"
__all__ = [
    "CalibrationResult",
    "ConcurrentRunError",
    "CounterfactualResult",
    "InputError",
    "Notice",
    "Result",
    "Run",
    "SaviError",
    "calibration",
    "compare",
    "counterfactual",
    "datasets",
    "load",
    "references",
    "run",
    "scores",
    "stats",
]

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    """Import on first use, so that `savi --help` is instant and a Spark worker loads only the fold."""
    if name in ("datasets", "references", "scores", "stats"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
