"""The options say which sources to open, and which of their variables are the forecasts and the outcomes.

A model may be a variable (--forecasts), a source (--forecasts-from), or a value of a coordinate or a file
(--model). The outcomes lie beside the forecasts, or in a source of their own. All of these end as a
`Variable` for each forecast column and one for the outcome.

--derive is applied here, within a source, if that source has all of the operands. The result can then be
added up and interpolated like a stored variable. Any other --derive is left for the flat table's rows.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from savi_spark.engines.computing import Engine
from savi_spark.sources.expressions.evaluation import Evaluation, Expressions, Operand
from savi_spark.sources.formats.opening import open_table
from savi_spark.sources.grids.computed_columns import Derived
from savi_spark.sources.grids.descriptions.axes import Stated
from savi_spark.sources.grids.descriptions.calendars import plain
from savi_spark.sources.grids.descriptions.description import Choice, Description, GridSource, Part
from savi_spark.sources.grids.descriptions.stations import by_time_and_station, read_stations
from savi_spark.sources.grids.fields import GridColumn
from savi_spark.sources.grids.opening import holds_grids, is_grid, is_relative, open_parts
from savi_spark.spec.kinds import Forecast
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, listed, nearest
from savi_spark.support.notices import Notice

# The mean of an ensemble has the unit of its members.
_MEAN_OF_MEMBERS = re.compile(r"array_mean\([^()]+\)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable that is compared is stored in its source, or is derived there by `expressions`.

    `operands` has the files of each stored variable behind it, which is just itself unless it is derived. The
    operand that has the most dimensions comes first, and says where and when the result is.

    `is_derived` is also true of a variable that --derive changes at another stage. Either way, its unit is
    unknown.
    """

    name: str
    operands: Mapping[str, Sequence[Description]]
    expressions: Expressions | None = None
    is_derived: bool = False

    @classmethod
    def stored_in(cls, source: GridSource, name: str, choice: Choice | None = None) -> Variable:
        return cls(name, {name: source.variable(name, choice)}, is_derived=name in source.derived)

    @property
    def files(self) -> Sequence[Description]:
        """List the descriptions of the first operand, which stand for the whole variable."""
        return next(iter(self.operands.values()))

    @property
    def first(self) -> Description:
        return self.files[0]

    def mapped(self, change: Callable[[Sequence[Description]], Sequence[Description]]) -> Variable:
        """Change the list of files of each operand that has a time."""
        changed = {name: change(files) if files[0].timing else files for name, files in self.operands.items()}
        return replace(self, operands=changed)

    def each(self, change: Callable[[Description], Description]) -> Variable:
        """Change every description."""
        return replace(
            self, operands={name: list(map(change, files)) for name, files in self.operands.items()}
        )

    def column(self, fields: Mapping[str, GridColumn]) -> GridColumn:
        """Make the variable from the fields of its operands."""
        if self.expressions is None:
            return fields[self.name]
        operands = {f"savi_operand{index}": Operand(name) for index, name in enumerate(fields)}
        results = {"savi_result": self.name}
        evaluation = Evaluation(self.expressions.steps, operands, [], results, None, self.expressions.now)
        return Derived(list(fields.values()), evaluation)


class _Input(NamedTuple):
    """An input says where a forecast column comes from. Without a name it is the variable being compared."""

    model: str
    source: GridSource
    name: str | None
    choice: Choice | None = None


class Inputs:
    """The inputs are the opened sources of a comparison, and the variables that are compared in them.

    - `sources` lists those of the models, and then that of the outcomes, which is `truth`.
    - `compared` has the forecasts by column, and the outcome, for each of --variables or else for "".
    - `forecasts` is that option for the flat table, and `models` names the model of each forecast column.
    - `made` names what --derive has made within a source, and must not make again from the rows.
    """

    def __init__(self, engine: Engine, source: Any, spec: Spec, *, lists_stores: bool) -> None:
        self._engine, self._spec, self._lists_stores = engine, spec, lists_stores
        self._derivations = Expressions(spec.without_sources(), (), filters=False)
        lead = spec.lag if isinstance(spec.lag, str) else None
        self._stated = Stated(next(iter(spec.time), None), lead, spec.member, spec.by, spec.on)
        self.outcome_names = [name for name in spec.variables or [spec.outcome] if name]
        self.made: set[str] = set()
        self.notices: Sequence[Notice] = ()
        if spec.forecasts_from:
            main = self.truth = self._open_outcomes(source)
        elif spec.outcomes is not None:
            main, self.truth = self._open_forecasts(source), self._open_outcomes(spec.outcomes)
        else:
            outcomes = [*self.outcome_names, *self._derivations.sources_of(self.outcome_names)]
            main = self.truth = GridSource(self._parts(source), self._stated, outcomes=outcomes)
        self._inputs, self.forecasts = self._find_inputs(main)
        self.sources = list(
            dict.fromkeys([*(origin.source for origin in self._inputs.values()), self.truth, main])
        )
        self.models = {column: origin.model for column, origin in self._inputs.items()}
        self.names = [name for opened in self.sources for name in opened.names]
        self.compared = {name: self._compared(name or spec.outcome) for name in spec.variables or [""]}

    def _parts(self, source: Any) -> list[Part]:
        spec = self._spec
        unnamed = spec.value or spec.outcome or next(iter(spec.variables), "value")
        return open_parts(self._engine, source, spec, unnamed=unnamed, lists_stores=self._lists_stores)

    def _open_forecasts(self, source: Any) -> GridSource:
        return GridSource(self._parts(source), self._stated)

    def _open_outcomes(self, source: Any) -> GridSource:
        """Open a source that holds only outcomes. Under --interpolate it may be a table of stations."""
        if self._spec.interpolate and not is_grid(source):
            table = open_table(self._engine, source, self._spec)
            if not holds_grids(table):
                dataset, derived, self.notices = read_stations(
                    self._engine, table, self._spec, self.outcome_names
                )
                self.made.update(derived)
                part = Part(dataset, None, [], table.name, is_relative(source))
                return GridSource([part], self._stated, has_forecasts=False, derived=derived)
        parts = list(map(by_time_and_station, self._parts(source)))
        return GridSource(parts, self._stated, has_forecasts=False)

    def _models_of(self, main: GridSource) -> dict[str, _Input] | None:
        """Find the models, where each is a source, a file or a value of a coordinate. Otherwise give None."""
        spec = self._spec
        if spec.forecasts_from:
            return {
                name: _Input(name, self._open_forecasts(data), spec.value)
                for name, data in spec.forecasts_from
            }
        if spec.model is None:
            return None
        if main.has(spec.model) or len(main.parts) == 1:
            values = [plain(stored.raw(spec.model)).astype(str) for stored in main.variable(spec.model)]
            names = dict.fromkeys(np.concatenate(values).tolist())
            return {name: _Input(name, main, spec.value, Choice(spec.model, name)) for name in names}
        by_model: dict[str, list[Part]] = {}
        for part in main.parts:
            by_model.setdefault(os.path.splitext(os.path.basename(part.name))[0], []).append(part)
        return {name: _Input(name, main.of_parts(parts), spec.value) for name, parts in by_model.items()}

    def _find_inputs(self, main: GridSource) -> tuple[dict[str, _Input], tuple[Forecast, ...]]:
        """Give the inputs by their columns in the flat table, which no other column's name may shadow."""
        spec, models = self._spec, self._models_of(main)
        if models is not None:
            spec = spec.with_defaults(forecasts=list(models))
        if not spec.forecasts or (models is None and spec.variables):
            variables = listed(dict.fromkeys(name for part in main.parts for name in part.dataset.data_vars))
            raise InputError(
                "Name the forecast variables with --forecasts, or a source for each model with "
                f"--forecasts-from, which --variables needs. The grid has: {variables}."
            )
        inputs, forecasts = {}, []
        for model in spec.inputs:
            taken = (spec.outcome, *spec.by, spec.weight, spec.where)
            columns = [f"{name} (forecast)" if name in taken else name for name in model.columns]
            for column, name in zip(columns, model.columns, strict=True):
                if models is None:
                    inputs[column] = _Input(model.name, main, name)
                elif name in models:
                    inputs[column] = models[name]._replace(model=model.name)
                else:
                    raise InputError(f"The grid has no model {name!r}. {nearest(name, models)}")
            forecasts.append(Forecast(model.name, tuple(columns)))
        return inputs, tuple(forecasts)

    def _variable(self, source: GridSource, name: str, choice: Choice | None = None) -> Variable:
        """Derive a variable if the source has its operands, and otherwise read it as it is stored."""
        if not self._derivations.is_derived(name) or name in source.derived:
            return Variable.stored_in(source, name, choice)
        expressions = Expressions(self._spec.without_sources(), [name], filters=False)
        lacking = [operand for operand in expressions.operands if not source.has(operand)]
        if expressions.operands and not lacking:
            self.made.add(name)
            operands = {operand: source.variable(operand, choice) for operand in expressions.operands}
            widest_first = sorted(operands.items(), key=lambda item: -item[1][0].array.ndim)
            return Variable(expressions.wanted[0], dict(widest_first), expressions, is_derived=True)
        if lacking and not source.has(name):
            raise InputError(
                f"{source.parts[0].name} has neither {name!r} nor {lacking[0]!r}, from which "
                f"{expressions.steps[-1].label} would make it. {nearest(lacking[0], source.names)}"
            )
        return Variable.stored_in(source, name, choice)

    def _forecast(self, column: str, compared: str | None) -> Variable:
        """Find the variable behind a forecast column.

        A --derive of the column's own name, such as an ensemble's mean, is left for the rows. One that
        changes the outcome in terms of itself, as to convert its unit, is not applied to a forecast of the
        same name.
        """
        origin = self._inputs[column]
        name = str(origin.name or compared)
        is_of_rows = name == column and origin.source.has(name)
        changes_itself = self._derivations.is_derived(name) and name in self._derivations.sources_of([name])
        if is_of_rows or (name in self.outcome_names and changes_itself):
            variable = Variable.stored_in(origin.source, name, origin.choice)
        else:
            variable = self._variable(origin.source, name, origin.choice)
        sql = dict(self._spec.derive).get(column)
        return replace(variable, is_derived=True) if sql and not _MEAN_OF_MEMBERS.fullmatch(sql) else variable

    def _compared(self, compared: str | None) -> tuple[dict[str, Variable], Variable | None]:
        """Give the forecasts of one outcome by their columns, and that outcome."""
        forecasts = {column: self._forecast(column, compared) for column in self._inputs}
        if compared is None:
            return forecasts, None
        outcome = self._variable(self.truth, compared)
        if not self._derivations.is_derived(compared) or compared in self.made:
            return forecasts, outcome
        if self._spec.variables:
            operands = listed(map(repr, self._derivations.sources_of([compared])))
            raise InputError(
                f"No source has all that --derive {compared} needs: {operands}. Correct the names, or give "
                "them in one source."
            )
        return forecasts, replace(outcome, is_derived=True)  # It is derived from the rows.
