"""Choosing and drawing a picture."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from savi_spark.findings.findings import Findings
from savi_spark.folding.task.schemas import PATHS
from savi_spark.report.boards import draw_matrix, draw_scorecard
from savi_spark.report.maps import draw_map
from savi_spark.report.paths import draw_paths
from savi_spark.report.style import Picture
from savi_spark.report.views import View
from savi_spark.support.errors import InputError, nearest

KINDS: dict[str, Callable[[View], Picture]] = {
    "map": draw_map,
    "scorecard": draw_scorecard,
    "paths": draw_paths,
    "matrix": draw_matrix,
}


def suitable(view: View) -> list[str]:
    about = view.findings.about
    free = [key for key in view.findings.keys if key not in view.fixed]
    fits = {
        "map": view.position is not None and set(view.position) <= set(free),
        "scorecard": bool(free),
        "paths": PATHS in view.findings.tables,
        "matrix": len(about.models) > 2,
    }
    return [kind for kind, fit in fits.items() if fit] or ["scorecard"]


def draw(
    findings: Findings, kind: str | None, pair: tuple[str, str] | None, group: Mapping[str, Any]
) -> Picture:
    view = View.of(findings, pair, group)
    kind = kind or suitable(view)[0]
    if kind not in KINDS:
        raise InputError(f"There is no picture {kind!r}. {nearest(kind, KINDS)}")
    return KINDS[kind](view)
