"""The report is one HTML file that needs nothing else, and stays under a fixed size."""

from __future__ import annotations

import html
import os
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from savi_spark.findings.actions import action_lines
from savi_spark.findings.findings import Findings
from savi_spark.findings.scope import scope
from savi_spark.findings.verdict import claims, guarantee
from savi_spark.report.stored import Job, Section
from savi_spark.report.web import listings
from savi_spark.report.web.assets import assets, templates
from savi_spark.report.web.room import Room
from savi_spark.report.web.tabs import question, tab_of, where_the_rest_is
from savi_spark.support.errors import is_warning
from savi_spark.support.failures import explained

MOST_BYTES = 9_500_000
_MARK = b'<meta name="generator" content="savi-spark">'
_ROWS_IN_NOTEBOOK = 8
# Each tab's button needs fewer bytes than the first. A section is not shrunk to less than the second share.
_BUTTON_BYTES, _LEAST_SHARE = 1000, 1e-4
# So many sections start with a whole room each, and more with less.
_ROOMY_SECTIONS = 4


class _Tab(NamedTuple):
    name: str
    badge: str
    html: str


def _fitted(section: Section, number: int, most_bytes: int, share: float) -> _Tab:
    """Write a section in ever less room until it fits."""
    template = templates().get_template("section.html")
    while share >= _LEAST_SHARE:
        tab = tab_of(section, Room().times(share))
        text = template.render(tab, number=number)
        if (size := len(text.encode(errors="replace"))) <= most_bytes:
            return _Tab(section.name, tab["badge"], text)
        share *= min(0.85 * most_bytes / size, 0.75)
    rest = Room().clipped(where_the_rest_is(section))
    return _Tab(section.name, "", templates().get_template("too_large.html").render(number=number, rest=rest))


def _render(job: Job) -> str:
    questions = {question(section.findings) for section in job.sections}
    page = {
        "title": questions.pop() if len(questions) == 1 else "How are the forecasts doing?",
        "left_out": Room().fitted(map(str, job.left_out)),
        "assets": assets(),
    }
    template, count = templates().get_template("report.html"), len(job.sections)
    left = MOST_BYTES - len(template.render(page, tabs=[]).encode(errors="replace")) - count * _BUTTON_BYTES
    tabs = []
    for number, section in enumerate(job.sections):
        # What a small section does not use goes to the later ones.
        tabs.append(_fitted(section, number, left // (count - number), min(_ROOMY_SECTIONS / count, 1)))
        left -= len(tabs[-1].html.encode(errors="replace"))
    return template.render(page, tabs=tabs)


@dataclass(frozen=True)
class NotebookPage:
    """The report shows in a frame of its own, so that no script or style meets those of the notebook."""

    _html: str = field(repr=False)

    def _repr_html_(self) -> str:
        quoted = html.escape(self._html, quote=False).replace("'", "&#39;")
        return (
            '<iframe title="The report" sandbox="allow-scripts allow-downloads" '
            f"style=\"width: 100%; height: 860px; border: 1px solid #ddd\" srcdoc='{quoted}'></iframe>"
        )


def in_notebook(job: Job) -> NotebookPage:
    with explained("read the results", job.sections[0].findings.engine.storage.options):
        return NotebookPage(_render(job))


def summary(findings: Findings) -> str:
    """Give the few lines that a notebook shows for a result itself."""
    return (
        templates()
        .get_template("summary.html")
        .render(
            scope=scope(findings),
            leaderboard=listings.leaderboard(findings, _ROWS_IN_NOTEBOOK),
            verdict=[*action_lines(findings, lists_alarms=True), *claims(findings), *findings.about.warnings],
            excerpt=listings.excerpt(findings, _ROWS_IN_NOTEBOOK),
            guarantee=guarantee(findings),
            notes=[note for note in findings.notes if not is_warning(note)],
        )
    )


def is_ours(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return _MARK in file.read(1000)
    return False


def write(job: Job, path: str | os.PathLike[str]) -> None:
    with explained(f"write {path}", job.sections[0].findings.engine.storage.options):
        page = _render(job).encode(errors="replace")
        os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
        partial = f"{os.fspath(path)}.{uuid.uuid4().hex}.partial"
        try:
            with open(partial, "wb") as file:
                file.write(page)
            os.replace(partial, path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(partial)
