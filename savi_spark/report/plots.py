"""`result.plot` chooses a figure here, and has it drawn."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from savi_spark.findings.findings import Findings
from savi_spark.folding.task.schemas import PATHS
from savi_spark.report.figures.boards import draw_matrix, draw_scorecard
from savi_spark.report.figures.calibration import draw_features, draw_reliability
from savi_spark.report.figures.maps import draw_map
from savi_spark.report.figures.paths import draw_paths
from savi_spark.report.figures.style import Picture
from savi_spark.report.views import View, fixed_keys, leading_subjects
from savi_spark.support.errors import InputError, listed, nearest

_Kinds: TypeAlias = Mapping[str, Callable[[View], Picture]]
KINDS: _Kinds = {"map": draw_map, "scorecard": draw_scorecard, "paths": draw_paths, "matrix": draw_matrix}
CALIBRATION_KINDS: _Kinds = {"reliability": draw_reliability, "features": draw_features}
_MOST_MODELS = 6


def _first_suitable(view: View) -> str:
    free = [key for key in view.findings.keys if key not in view.fixed]
    fits = {
        "map": view.position is not None and set(view.position) <= set(free),
        "scorecard": bool(free),
        "paths": PATHS in view.findings.tables,
        "matrix": len(view.findings.about.models) > 2,
    }
    return next((kind for kind, fit in fits.items() if fit), "scorecard")


def _drawn(kinds: _Kinds, kind: str, view: View) -> Picture:
    if kind not in kinds:
        raise InputError(f"There is no picture {kind!r}. {nearest(kind, kinds)}")
    return kinds[kind](view)


def draw(
    findings: Findings, kind: str | None, pair: tuple[str, str] | None, group: Mapping[str, Any]
) -> Picture:
    view = View.of_pair(findings, pair, group)
    return _drawn(KINDS, kind or _first_suitable(view), view)


def draw_calibration(findings: Findings, kind: str, model: str | None, group: Mapping[str, Any]) -> Picture:
    subjects = leading_subjects(findings)
    if model is not None and (model,) not in subjects:
        raise InputError(
            f"The result has no model {model!r}. It has: {listed(name for (name,) in subjects)}."
        )
    chosen = subjects[:_MOST_MODELS] if model is None else [(model,)]
    return _drawn(CALIBRATION_KINDS, kind, View(findings, chosen, fixed_keys(findings, group)))
