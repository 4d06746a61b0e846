"""From one table of an archive, as it was read, to its typed rows. It can run wherever the rows are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import FEATURE, MODEL
from savi_spark.sources import reader
from savi_spark.sources.each import EachValue
from savi_spark.sources.expressions import Expressions
from savi_spark.sources.files import PATH_COLUMN
from savi_spark.sources.periods import within_limits
from savi_spark.sources.reader import OPERANDS, Raw, Typed, Want
from savi_spark.sources.regions import TableRegions
from savi_spark.spec.options import Spec


@dataclass(frozen=True)
class Preparation:
    """`spreaders` has the internal name of the key that each adds."""

    spec: Spec
    wants: Mapping[str, Want]
    expressions: Expressions
    spreaders: Mapping[str, TableRegions | EachValue]
    holds_forecasts: bool

    def evaluated(
        self, engine: Engine, raw: Raw, memory: Mapping[str, Any] | None
    ) -> tuple[Raw, dict[str, Any]]:
        """After `filter` and `derive`, with what is to be remembered of their operands."""
        if not self.expressions.steps:
            return raw, {}
        raw, operands = self.expressions.evaluate(engine, raw, memory and memory.get(OPERANDS), [PATH_COLUMN])
        return raw, {OPERANDS: operands}

    def typed(
        self, engine: Engine, raw: Raw, memory: Mapping[str, Any] | None, awaited: Mapping[str, str]
    ) -> Typed:
        """Of evaluated rows."""
        typed = reader.read(engine, raw, self.wants, self.spec, memory, awaited)
        if not self.holds_forecasts:
            return typed
        frame = typed.frame
        if self.spec.layout != "nixtla":  # A horizon is counted in its whole window.
            frame = within_limits(engine, frame, self.spec)
        if MODEL in self.wants:
            frame = frame.with_columns(nw.col(MODEL).cast(nw.String))
        if self.spec.tested_features:
            frame = _with_flags_as_text(frame)
        for key, spreader in self.spreaders.items():
            frame = spreader.spread(engine, frame, key, is_whole=memory is None)
        return replace(typed, frame=frame)


def _with_flags_as_text(frame: Frame) -> Frame:
    """A feature that is true or false has two values, and no size."""
    types = frame.collect_schema()
    flags = [name for name in types if name.startswith(FEATURE) and types[name] == nw.Boolean]
    return frame.with_columns(nw.col(flags).cast(nw.String)) if flags else frame
