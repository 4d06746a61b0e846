"""The page carries its templates' output, our script and styles, and the script of plotly."""

from __future__ import annotations

import base64
import gzip
import hashlib
import importlib.util
import json
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2

from savi_spark.folding.columns import spelled
from savi_spark.report.prepared.shades import COLOURS, ink_on
from savi_spark.support.errors import SaviError


class Assets(NamedTuple):
    """`library` is compressed to less than half. The `policy` lets only these two scripts run."""

    styles: str
    script: str
    library: str
    policy: str


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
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
def assets() -> Assets:
    folder, library = resources.files(__package__), _plotly()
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
    return Assets(styles + "".join(shades), script, packed, policy)
