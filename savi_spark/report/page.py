"""The report is one HTML file that needs nothing else, and stays under a fixed size.

It carries our script and styles, plotly's script, and a tab for each section of a job. The sections share the
bytes that the scripts leave. One that comes out too large is written again in a smaller `Room`, which limits
its rows, cells, points and lines, and the tab then says what it leaves out.
"""

from __future__ import annotations

import base64
import gzip
import hashlib
import html
import importlib.util
import json
import os
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2

from savi_spark.findings.findings import Findings
from savi_spark.findings.verdict import verdict_of
from savi_spark.folding.arrow_values import spelled
from savi_spark.report import web
from savi_spark.report.prepared.shades import COLOURS, ink_on
from savi_spark.report.stored import Job, Section
from savi_spark.report.web import listings
from savi_spark.report.web.room import Room
from savi_spark.report.web.tabs import question, tab_of, where_the_rest_is
from savi_spark.support.errors import SaviError
from savi_spark.support.failures import explained

MOST_BYTES = 9_500_000
_MARK = b'<meta name="generator" content="savi-spark">'
_ROWS_IN_NOTEBOOK = 8
# A tab's button needs less than _BUTTON_BYTES. A section is not shrunk below _LEAST_SHARE of a whole room.
_BUTTON_BYTES, _LEAST_SHARE = 1000, 1e-4
# Up to so many sections start with a whole room each. More sections share that many rooms.
_ROOMY_SECTIONS = 4


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(web.__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_function"] = partial(json.dumps, separators=(",", ":"), allow_nan=False)
    environment.policies["json.dumps_kwargs"] = {}
    environment.filters |= {"spelled": spelled, "thousands": "{:,}".format}
    return environment


def _plotly() -> str:
    """Read the script that the package ships, without the time that importing it takes."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise SaviError("The report needs the package plotly. Run: pip install plotly")
    return (Path(spec.origin).parent / "package_data/plotly.min.js").read_text(encoding="utf-8")


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


@cache
def assets() -> dict[str, str]:
    """Give the styles and scripts. plotly's is compressed to under half. The `policy` lets no others run."""
    folder, library = resources.files(web), _plotly()
    script, styles = ((folder / name).read_text(encoding="utf-8") for name in ("report.js", "report.css"))
    shades = [
        f":root {{ --shade{shade}: {colour}; }}\n"
        f'[data-shade="{shade}"] {{ background: {colour}; color: {ink_on(shade)}; }}\n'
        for shade, colour in COLOURS.items()
    ]
    policy = (
        f"default-src 'none'; script-src {_digest(script)} {_digest(library)}; style-src 'unsafe-inline'; "
        "img-src data: blob:; base-uri 'none'; form-action 'none'"
    )
    packed = base64.b64encode(gzip.compress(library.encode(), compresslevel=5, mtime=0)).decode()
    return {"styles": styles + "".join(shades), "script": script, "library": packed, "policy": policy}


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
        "left_out": Room().fitted_notices(job.left_out),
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
    verdict = verdict_of(findings)
    template = templates().get_template("summary.html")
    return template.render(
        scope=verdict.scope,
        leaderboard=listings.leaderboard(findings, _ROWS_IN_NOTEBOOK),
        verdict=verdict.body,
        excerpt=listings.excerpt(findings, _ROWS_IN_NOTEBOOK),
        guarantee=verdict.guarantee,
        notes=[notice.text for notice in findings.notices if not notice.is_warning],
    )


def is_ours(path: str) -> bool:
    """Tell whether a file is a page that savi wrote."""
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
