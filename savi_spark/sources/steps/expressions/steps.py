"""The options become the steps that give a table's wanted columns, and drop its unwanted rows."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Sequence

import pyarrow as pa

from savi_spark.sources.steps.expressions.evaluation import FILTER, Step
from savi_spark.spec.options import Spec


class Expressions:
    """`steps` are those that the `wanted` columns need, in the order in which they are taken."""

    def __init__(self, spec: Spec, wanted: Sequence[str], *, filters: bool) -> None:
        self.spec, self.wanted = spec, list(wanted)
        # Every batch and every worker must see the same time.
        self.now = datetime.datetime.now(datetime.UTC)
        steps = [Step(*derived) for derived in spec.derive]
        if spec.filter and filters:
            steps.append(Step(FILTER, spec.filter))
        # For each result: the source's columns behind it, and the results that it takes, itself among them.
        self._sources: dict[str, list[str]] = {}
        self._takes: dict[str, set[str]] = {}
        for step in steps:
            self._takes[step.name] = {step.name}.union(*map(self.takes, step.operands))
            self._sources[step.name] = self.sources_of(step.operands)
        needed = set[str]().union(*map(self.takes, (*wanted, FILTER)))
        # Rows are dropped as early as can be, so that nothing is derived from them.
        early = needed if self._shadows(steps) else self.takes(FILTER)
        self.steps = [step for step in steps if step.name in needed]
        self.steps.sort(key=lambda step: step.name not in early)

    def _shadows(self, steps: Sequence[Step]) -> bool:
        """Tell whether a result takes the name of a source's column, so that the steps' order matters."""
        return any(step.name in sources for step in steps for sources in self._sources.values())

    def takes(self, name: str) -> set[str]:
        """Give the results that go into a column. A column of the source has none."""
        return self._takes.get(name, set())

    def sources_of(self, names: Iterable[str]) -> list[str]:
        """List the source's columns behind some columns."""
        return list(dict.fromkeys(source for name in names for source in self._sources.get(name, [name])))

    def is_derived(self, name: str) -> bool:
        return name in self._sources

    @property
    def operands(self) -> list[str]:
        return self.sources_of(step.name for step in self.steps)

    @property
    def columns(self) -> list[str]:
        """List what must be read of the source."""
        return self.sources_of([*self.wanted, *(step.name for step in self.steps)])

    @property
    def lists_unreadable(self) -> bool:
        """Tell whether the rows get a column that marks those to be skipped for an operand's bad text."""
        return bool(self.steps) and self.spec.skips_bad_rows

    def time_proxy_of(self, name: str, schema: pa.Schema) -> str | None:
        """Choose the source's column that best tells where the late values of a column are."""
        sources = self.sources_of([name])
        instants = [source for source in sources if pa.types.is_temporal(schema.field(source).type)]
        return next(iter([*instants, *sources]), None)
