"""A command line is read into a spec, and checked. Nothing that it names is opened or run.

An input has an argument on each line. One that starts with a brace is JSON, and gives options as Python does.
"""

from __future__ import annotations

import contextlib
import io
import json
from dataclasses import fields
from typing import Any

from savi_spark.cli.arguments import parser
from savi_spark.scores._names import by_name
from savi_spark.spec.options import CalibrationSpec, CounterfactualSpec, Spec
from savi_spark.support.errors import flag

_PARSER = parser()
_SPECS: dict[str, type[Spec]] = {"calibration": CalibrationSpec, "counterfactual": CounterfactualSpec}
_NAMES = list(dict.fromkeys(item.name for spec in _SPECS.values() for item in fields(spec)))

_COLUMNS = "rows.csv --forecasts a,b --outcome y --time t"
_LINES = [
    f"compare {_COLUMNS} --by site,lead --lag lead --lag-step 24 --lag-offset 1 --paths 5",
    f"compare {_COLUMNS} --since 2024-01-31 --until 2024-06-01T12:00+02:00 --window 90d --lag 3",
    f"compare {_COLUMNS} --filter x>1 --filter x<5 --derive d=x/24 --each team=home+away",
    f"compare {_COLUMNS} --regions tropics,land,europe=35:75:-12.5:42.5 --score squared:0,100",
    f"compare {_COLUMNS} --alternative 0.5,0.75 --alpha 0.1 --missing=-9999 --classes dry,wet",
    f"compare {_COLUMNS} --storage-options aws_region=north --storage-options token=made-up",
    f"compare {_COLUMNS} --score mase:12 --encoding cp1252 --date-format %d.%m.%Y --separator tab",
    f"compare {_COLUMNS} --score pinball:0.9 --forecasts-from a=a.zarr,b=b.zarr",
    'compare rows.csv --forecasts a=p01..p03,"b,c=q1+q2+q3" --outcome y --time t --score wis:0.1,0.5,0.9',
    f"calibration {_COLUMNS} --features x,z --score interval:0.9 --strict",
    f"counterfactual {_COLUMNS} --features x --folds 3 --seed 1 --score winkler:brier",
    "run job.toml --dry-run --format json",
    "init rows.csv --sheet data --decimal comma",
]
_KEYWORDS: list[dict[str, Any]] = [
    {"forecasts": {"a": ["p1..p3"], "b": "q"}, "lag": 2, "paths": True, "window": 10, "since": 1.5},
    {"forecasts": ["a"], "regions": [{"box": [0, 10, -5, 5]}, "global"], "each": {"team": ["h", "w"]}},
    {"forecasts": "a", "derive": {"d": "x + 1"}, "classes": [0, 1], "alternative": [0.5], "score": "crps"},
]
SEEDS = [
    *(line.replace(" ", "\n").encode() for line in _LINES),
    *(json.dumps({"outcome": "y", "time": "t"} | keywords).encode() for keywords in _KEYWORDS),
]
WORDS = [
    *(f"\n{flag(name)}\n" for name in _NAMES),
    *(f'"{name}": ' for name in _NAMES),
    *("=--", "\n--\n", "..", "1e308", "1e-320", "nan", "inf", "null", "true", "[]", "{}", "9" * 400, "\r"),
    *("\N{ARABIC-INDIC DIGIT THREE}", "\N{SUPERSCRIPT TWO}", "crps:fair", "log", "rps", "mape", "quantile:"),
]


def _checked(kind: type[Spec], options: dict[str, Any]) -> Spec:
    spec = kind.of(options)
    if isinstance(spec.score, str):
        by_name(spec.score)
    spec.check_sources()
    spec.check()
    return spec


def _from_keywords(text: str) -> Spec | None:
    try:
        options = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return _checked(Spec, options)


def _from_arguments(arguments: list[str]) -> Spec | None:
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            given = vars(_PARSER.parse_args(arguments))
    except SystemExit:  # This is how argparse gives help, and refuses.
        return None
    dict(given.get("storage_options") or ())
    options = {name: value for name, value in given.items() if name in _NAMES}
    if "forecasts" not in options:
        return Spec.of({name: value for name, value in options.items() if hasattr(Spec, name)})
    return _checked(_SPECS.get(given["command"], Spec), options)


def run(data: bytes) -> object:
    text = data.decode(errors="surrogateescape")
    return _from_keywords(text) if text.startswith("{") else _from_arguments(text.split("\n"))
