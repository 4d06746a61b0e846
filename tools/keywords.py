"""`make keywords`: write the options out as types, which an editor and mypy cannot work out from Spec."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from savi_spark.spec import kinds
from savi_spark.spec.options import (
    NOT_FOR_CALIBRATION,
    NOT_FOR_COUNTERFACTUAL,
    CalibrationSpec,
    CounterfactualSpec,
    Spec,
)

TARGET = Path(kinds.__file__).with_name("keywords.py")

_HEAD = '''"""The functions' keywords, as types. `make keywords` writes this file from options.py."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypedDict

if TYPE_CHECKING:
    from savi_spark.scores import Score


class EngineKeywords(TypedDict, total=False):
    engine: Literal["polars", "spark"] | None
    storage_options: Mapping[str, Any] | None
    scratch: str | PathLike[str] | None
    delta_jars: str | None
'''
_JOB = """

class JobKeywords(CompareKeywords, total=False):
    source: Any
    output: str | PathLike[str] | None
    settle: int | None
    trust_settled: bool | None
    features: Sequence[str] | None
    compare: Mapping[str, Mapping[str, Any]] | None
    calibration: Mapping[str, Mapping[str, Any]] | None
"""
# What each kind of option takes.
_TYPES: Mapping[Any, str] = {
    kinds.name: "str",
    kinds.names: "Sequence[str]",
    kinds.joined_names: "Sequence[str]",
    kinds.labels: "float | Sequence[str | float]",
    kinds.number: "float",
    kinds.positive: "float",
    kinds.whole: "int",
    kinds.switch: "bool",
    kinds.every: "bool | int",
    kinds.number_or_name: "float | str",
    kinds.weights_or_name: "float | Sequence[float] | str",
    kinds.score: "str | Score",
    kinds.forecasts: "Sequence[str] | Mapping[str, Sequence[str]]",
    kinds.sources: "Mapping[str, Any] | Sequence[str]",
    kinds.regions: "Mapping[str, str | Sequence[float]] | Sequence[str]",
    kinds.each: "str | Mapping[str, Sequence[str]]",
    kinds.expression: "str",
    kinds.derived: "Mapping[str, str] | Sequence[str]",
    kinds.moment: "datetime.date | float | str",
    kinds.duration: "float | str",
    kinds.fixed_length: "str | datetime.timedelta",
    kinds.anything: "Any",
}


def _lines(spec: type[Spec], without: tuple[str, ...]) -> Iterator[str]:
    for item in fields(spec):
        read = item.metadata["read"]
        if item.name not in without:
            hint = f"Literal{list(read)}".replace("'", '"') if isinstance(read, tuple) else _TYPES[read]
            yield f"    {item.name}: {hint} | None\n"


def text() -> str:
    own = {
        "Compare": list(_lines(Spec, ())),
        "Calibration": list(_lines(CalibrationSpec, NOT_FOR_CALIBRATION)),
        "Counterfactual": list(_lines(CounterfactualSpec, NOT_FOR_COUNTERFACTUAL)),
    }
    common = [line for line in own["Compare"] if all(line in lines for lines in own.values())]
    parts = [_HEAD, "\n\nclass _CommonKeywords(EngineKeywords, total=False):\n", *common]
    for name, lines in own.items():
        parts.append(f"\n\nclass {name}Keywords(_CommonKeywords, total=False):\n")
        parts += [line for line in lines if line not in common]
    return "".join([*parts, _JOB])


if __name__ == "__main__":
    TARGET.write_text(text())
