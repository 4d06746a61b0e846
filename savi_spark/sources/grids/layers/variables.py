"""A variable that is compared is stored in its source, or is derived there from those that are."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from savi_spark.sources.grids.columns import Derived
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.source import Choice, GridSource
from savi_spark.sources.grids.fields import GridColumn
from savi_spark.sources.steps.expressions.evaluation import Evaluation, Operand
from savi_spark.sources.steps.expressions.steps import Expressions


@dataclass(frozen=True, eq=False)
class Variable:
    """`operands` has the files of each stored variable behind it, which is just itself unless it is derived.

    `is_derived` is also true of one that --derive changes at another stage, so that its unit is unknown.
    """

    name: str
    operands: Mapping[str, Sequence[Description]]
    expressions: Expressions | None = None
    is_derived: bool = False

    @classmethod
    def stored_in(cls, source: GridSource, name: str, choice: Choice | None = None) -> Variable:
        return cls(name, {name: source.variable(name, choice)}, is_derived=name in source.derived)

    @classmethod
    def derived_in(
        cls, source: GridSource, expressions: Expressions, choice: Choice | None = None
    ) -> Variable:
        """The operand that has the most dimensions comes first, and says where and when the result is."""
        operands = {name: source.variable(name, choice) for name in expressions.operands}
        widest_first = sorted(operands.items(), key=lambda item: -item[1][0].array.ndim)
        return cls(expressions.wanted[0], dict(widest_first), expressions, is_derived=True)

    @property
    def stored(self) -> Sequence[Description]:
        return next(iter(self.operands.values()))

    @property
    def first(self) -> Description:
        return self.stored[0]

    def mapped(self, change: Callable[[Sequence[Description]], Sequence[Description]]) -> Variable:
        """Change the descriptions of each operand that has a time."""
        changed = {name: change(every) if every[0].timing else every for name, every in self.operands.items()}
        return replace(self, operands=changed)

    def each(self, change: Callable[[Description], Description]) -> Variable:
        """Change every description."""
        return replace(
            self, operands={name: list(map(change, every)) for name, every in self.operands.items()}
        )

    def column(self, fields: Mapping[str, GridColumn]) -> GridColumn:
        """Make the variable from the fields of its operands."""
        if self.expressions is None:
            return fields[self.name]
        internal = {f"savi_operand{index}": name for index, name in enumerate(fields)}
        operands = {key: Operand(name) for key, name in internal.items()}
        results = {"savi_result": self.name}
        evaluation = Evaluation(self.expressions.steps, operands, [], results, None, self.expressions.now)
        return Derived({key: fields[name] for key, name in internal.items()}, evaluation)
