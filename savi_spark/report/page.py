"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import base64
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2

from savi_spark.findings.actions import action_lines
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COUNTERFACTUAL
from savi_spark.findings.scope import lag_source, scope
from savi_spark.findings.verdict import claims, guarantee
from savi_spark.report import wording
from savi_spark.support.errors import InputError, is_warning
from savi_spark.support.failures import explained

if TYPE_CHECKING:
    from savi_spark.report.style import Picture

_MARK = b'<meta name="generator" content="savi-spark">'
_PAIRS_DRAWN, _ROWS_LISTED, _ROWS_IN_NOTEBOOK = 3, 60, 8
_VARIABLES_DRAWN, _MOST_MAPS = 4, 6
_CAPTIONS = {
    "map": "Advantage is the second model's loss minus the first's. "
    "Each panel has its own scale. A cell of several groups has their mean.",
    "scorecard": "Above 0 favours the first model. The colour shows the size, and a mark a discovery.",
    "paths": "The band holds the true average advantage at all times at once. Evidence can also fall.",
    "matrix": "Discoveries only, after correcting for every comparison.",
    "reliability": "A calibrated forecast stays near the dashed line. This describes the record, and is no "
    "test: errors that cancel do not show.",
    "features": "A feature exposes a model beyond the dashed line. Over several groups the e-value is their "
    "mean, and the direction that of the strongest.",
}


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _embedded(figure: Picture, kind: str) -> dict[str, str]:
    return {
        "data": base64.b64encode(figure._repr_png_()).decode(),
        "title": figure.get_suptitle().replace(r"\$", "$"),
        "caption": _CAPTIONS[kind],
    }


def _pictures(findings: Findings) -> list[dict[str, str]]:
    if findings.about.kind == COUNTERFACTUAL or not findings.size:
        return []
    return list((_of_calibration if findings.about.kind == CALIBRATION else _of_comparisons)(findings))


def _of_calibration(findings: Findings) -> Iterator[dict[str, str]]:
    """Groups can err in opposite ways, so the one with the strongest evidence is drawn too."""
    from savi_spark.report import calibration

    drawn: list[tuple[str, str | None, dict[str, Any]]] = [("reliability", None, {}), ("features", None, {})]
    (strongest,) = findings.rows(findings.strongest(findings.main.frame, 1))
    if findings.about.groups > 1 and strongest["discovery"]:
        group = {name: strongest[key] for key, name in findings.keys.items()}
        drawn.append(("reliability", strongest["model"], group))
    for kind, model, group in drawn:
        with suppress(InputError):  # The result lacks its table.
            yield _embedded(calibration.draw(findings, kind, model, group), kind)


def _of_comparisons(findings: Findings) -> Iterator[dict[str, str]]:
    from savi_spark.report import plots
    from savi_spark.report.views import View

    views = [
        View.of(findings, (own["model_a"], own["model_b"]), {})
        for own in findings.leading_pairs(_PAIRS_DRAWN)
    ]
    kinds = plots.suitable(views[0])
    # A few cells of a grid say nothing that its map does not.
    if "map" in kinds and not findings.about.grid.get("station_keys"):
        kinds.remove("scorecard")
    if "matrix" in kinds and not any(own["discoveries_a"] + own["discoveries_b"] for own in findings.totals):
        kinds = [kind for kind in kinds if kind != "matrix"] or ["scorecard"]  # It would be all grey.
    for kind in sorted(kinds, key=lambda kind: kind != "matrix"):
        shows_all_pairs = kind == "matrix" or (kind == "scorecard" and not views[0].lead)
        drawn = views[: 1 if shows_all_pairs else None]
        if kind == "map":
            drawn = [field for view in drawn for field in view.fields(_VARIABLES_DRAWN)][:_MOST_MAPS]
        for view in drawn:
            with suppress(InputError):  # Nothing to draw, as where every latitude is null.
                yield _embedded(plots.KINDS[kind](view), kind)


def _verdict_first(header: list[str], rows: list[list[Any]]) -> tuple[list[str], list[list[Any]]]:
    """So that `discovery` shows without scrolling, however many keys and numbers there are."""
    if "model_b" not in header or "discovery" not in header:
        return header, rows
    order = list(range(len(header)))
    order.insert(header.index("model_b") + 1, order.pop(header.index("discovery")))
    return [header[index] for index in order], [[row[index] for index in order] for row in rows]


def _contents(findings: Findings, most: int) -> dict[str, Any]:
    about, (header, rows) = findings.about, _verdict_first(*findings.excerpt(most))
    leader_header, leaders = findings.leaders(most + 1)
    return {
        "about": about,
        "notes": [note for note in findings.notes if not is_warning(note)],
        "scope": scope(findings),
        "verdict": [*action_lines(findings, lists_alarms=True), *claims(findings)],
        "lag": lag_source(about) or about.lag,
        "guarantee": guarantee(findings),
        "header": header,
        "rows": wording.cells_of(rows, len(findings.keys)),
        "size": findings.size,
        "leader_header": leader_header,
        "leaders": wording.cells_of(leaders[:most], len(about.family)),
        "has_more_leaders": len(leaders) > most,
    }


def summary(findings: Findings) -> str:
    return _templates().get_template("summary.html").render(_contents(findings, _ROWS_IN_NOTEBOOK))


def is_ours(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return _MARK in file.read(1000)
    return False


def write(findings: Findings, path: str | os.PathLike[str]) -> None:
    with explained(f"write {path}", findings.engine.storage.options):
        title = (
            "Are the forecasts calibrated?"
            if findings.about.kind == CALIBRATION
            else "Which forecaster is better?"
        )
        contents = _contents(findings, _ROWS_LISTED) | {"title": title, "pictures": _pictures(findings)}
        html = _templates().get_template("report.html").render(contents)
        os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
        partial = f"{os.fspath(path)}.{uuid.uuid4().hex}.partial"
        try:
            with open(partial, "w", encoding="utf-8") as file:
                file.write(html)
            os.replace(partial, path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(partial)
