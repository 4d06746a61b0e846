"""The options that describe a grid become those that describe its flat table.

The later stages see only that table. So the options that the grid has already acted on, such as
--interpolate, are taken out, and the forecast columns, the time and the lag are filled in. Unless the lag is
stated, it is counted from the starts and valid times of the schedule, for each lead if the lead is a key.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from savi_spark.scores import ProbabilityScore, Score, by_name
from savi_spark.scores._quantiles import PinballSum
from savi_spark.sources.expressions.evaluation import Expressions
from savi_spark.sources.formats.tables import sql_name
from savi_spark.sources.grids.descriptions.calendars import usual_step
from savi_spark.sources.grids.descriptions.description import no_such_variable
from savi_spark.sources.grids.inputs import Inputs
from savi_spark.sources.grids.layer import Layer
from savi_spark.sources.grids.named_columns import START_TIME
from savi_spark.sources.lag_counting import steady_lag
from savi_spark.sources.steps.added_keys import with_added_keys
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import InputError, counted
from savi_spark.support.notices import Notice, warning

_OUTCOME = "outcome"

LAG_BELOW_LEAD = warning(
    "lag_below_lead",
    "The stated lag is smaller than the number of forecasts that start within a grid's longest lead.",
    "Leave out `--lag`, so that it is counted from the grid's times.",
)


def _overlap(layer: Layer) -> int:
    """Count the rounds whose totals share a period. A total is forecast before its period begins."""
    hours = layer.alignment.hours
    return steady_lag(hours, usual_step(layer.schedule.rounds.ravel()) or hours) if hours else 1


class FlatSpec:
    """This has the flat table's `spec`, and the `lags` of each value of the `lead`, if they were counted.

    The results' time keeps the name that the grid gives it, and holds valid times. If that name is the
    start's and an expression uses it, the table `shows_starts` under it, and has the valid times apart.
    """

    def __init__(self, stated: Spec, inputs: Inputs, layers: Sequence[Layer]) -> None:
        self._stated, self._inputs, self._layers = stated, inputs, layers
        leading = next((layer for layer in layers if layer.lead), layers[0])
        self.lead, self._leader = leading.lead, leading.alignment.leader
        self.lags: dict[float, int] | None = None
        self.shows_starts = False
        self.spec = self._with_lag(self._with_starts(self._flat()))
        derived = {step.name for step in self.spec.derive}
        ensembles = {name for layer in layers for name, aligned in layer.forecasts.items() if aligned.members}
        self.summarises_members = bool(ensembles & derived)
        self._refuse_ensembles(derived)

    def _flat(self) -> Spec:
        spec, inputs = self._stated, self._inputs
        if spec.time and spec.time[0] not in (*inputs.names, *self._leader.array.dims):
            raise no_such_variable(spec.time[0], inputs.names)
        flat = replace(
            spec.without_sources(),
            forecasts=inputs.forecasts,
            outcome=_OUTCOME if spec.variables else spec.outcome,
            derive=tuple(step for step in spec.derive if step.name not in inputs.made),
            model=None,
            value=None,
            member=None,
            on=(),
            interpolate=None,
            accumulate=None,
            totals=None,
        )
        axes = self._leader.axes
        time = axes.valid_time if axes.valid_time in self._leader.array.dims else axes.time
        return with_added_keys(flat.with_defaults(time=time))

    def _names_the_start(self, name: str) -> bool:
        with_leads = [
            aligned.first
            for layer in self._layers
            for aligned in layer.forecasts.values()
            if aligned.first.has_lead
        ]
        has_lengths = all(layer.schedule.has_length for layer in self._layers)
        return has_lengths and any(
            stored.timing and stored.timing.is_start and stored.axes.time == name for stored in with_leads
        )

    def _with_starts(self, spec: Spec) -> Spec:
        """Let expressions and --issued mean the start by the time's name, if that is what the files mean."""
        (time,) = spec.time
        expressions = Expressions(spec, [step.name for step in spec.derive], filters=True)
        if not self._names_the_start(time) or expressions.is_derived(time):
            return spec
        self.shows_starts = time in expressions.operands
        return replace(spec, issued=START_TIME) if spec.issued == time else spec

    def _with_lag(self, spec: Spec) -> Spec:
        """Fill in the lag. It is the lead's column if each lead is a group, and otherwise one number."""
        if self.lead is None and spec.lag is None and (overlap := max(map(_overlap, self._layers))) > 1:
            return replace(spec, lag=float(overlap))
        if self.lead is None or isinstance(spec.lag, float):
            return spec
        by_lead = self.lead in spec.by
        if spec.lag_step is not None:
            longest = max(float(np.nanmax(layer.schedule.lead_values)) for layer in self._layers)
            return replace(spec, lag=self.lead if by_lead else max(longest, spec.lag_step))
        lags: dict[float, int] = {}
        for layer in self._layers:
            for lead, lag in layer.schedule.lags(by_lead=by_lead).items():
                lags[lead] = max(lags.get(lead, 0), lag)
        if not by_lead:
            return replace(spec, lag=float(max(*lags.values(), 1)))
        self.lags = lags
        return replace(spec, lag=self.lead)

    def lags_of(self, layer: Layer) -> Ints:
        """Give the lag, in rounds, that the fold will use at each of a layer's times and leads."""
        spec, leads = self.spec, layer.schedule.lead_values
        if self.lags is not None:
            rounds = np.vectorize(self.lags.get)(leads, 1) + (spec.lag_offset or 0)
        elif isinstance(spec.lag, str):
            rounds = spec.rounds_of(leads)
        else:
            rounds = spec.rounds_of(np.full(leads.shape, spec.lag or 1.0))
        return np.asarray(np.maximum(rounds, 1).astype(np.int64))

    def _lag_needed(self, layer: Layer) -> int:
        return max(layer.schedule.lags(by_lead=self.lead in self.spec.by).values())

    def is_late(self, layer: Layer) -> bool:
        """Tell whether the options say that outcomes are known only some rounds after their time."""
        is_stated = isinstance(self._stated.lag, float) or self._stated.lag_step is not None
        is_longer = is_stated and self.lags_of(layer).max() > max(self._lag_needed(layer), 1)
        return bool(self._stated.lag_offset or is_longer)

    def lag_warnings(self, layer: Layer) -> Iterator[Notice]:
        is_stated = isinstance(self._stated.lag, float) and layer.schedule.has_length
        if is_stated and (lag := self.lags_of(layer).max()) < (needed := self._lag_needed(layer)):
            yield LAG_BELOW_LEAD(
                f"the lag is {lag}, but {needed} forecasts start within the longest lead. Too small a lag "
                "gives false discoveries. Leave out --lag."
            )

    @property
    def _score(self) -> Score:
        stated = self._stated.score
        return stated if isinstance(stated, Score) else by_name(stated or "brier")

    @property
    def quantiles(self) -> int:
        """Count the quantiles that the score takes of a forecast. It is 1 for any other kind of score."""
        score = self._score
        return max(len(score._levels), 1) if isinstance(score, PinballSum) else 1

    def _refuse_ensembles(self, derived: set[str]) -> None:
        """Raise if the score takes one number, and a model has several that no expression reduces."""
        spec, score = self.spec, self._score
        if spec.threshold is not None or score.vector or isinstance(score, ProbabilityScore):
            return
        for layer in self._layers:
            for column, aligned in layer.forecasts.items():
                if aligned.members > 1 and column not in derived:
                    dim, members = aligned.first.member_dim, counted(aligned.members, "member")
                    raise InputError(
                        f"{self._inputs.models[column]!r} is an ensemble of {members} along {dim!r}, and "
                        f"the score {spec.score_name!r} takes one number.\nTo score its mean, pass --derive "
                        f"'{column}=array_mean({sql_name(column)})', or take .mean({dim!r}) first. To score "
                        "the whole ensemble, pass --score crps."
                    )
