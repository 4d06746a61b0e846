"""A comparison turns each row into a pair's difference of losses, and into any bets on that difference.

`comparison_of` goes from the options to the pairs, the method and its kernel. The hypotheses `average` and
`periodwise` need only the difference, and perhaps its range. `every_round` bets on each round, so its rows
carry the bets' payoffs too.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from savi_spark.folding.canonical import FIELD_PERSISTENCE, Canonical
from savi_spark.folding.questions.question import Question
from savi_spark.scores import CRPS, ProbabilityScore, Score
from savi_spark.scores._base import HI, LO, LOSS_A, LOSS_B, X, missing, outside
from savi_spark.scores._probabilities import Dominance, Winkler
from savi_spark.scores._quantiles import PinballSum
from savi_spark.spec.fold_options import FoldOptions
from savi_spark.stats import grow_payoff
from savi_spark.stats._average_kernels import kernel_for
from savi_spark.stats._kernels import BettingKernel
from savi_spark.stats._rule import APPROXIMATE, UNITLESS_V_OPT, Rule, make_rule
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import InputError, flag

_SLACK = 1e-9
BLEND = "blend"


def is_blend(reference: str) -> bool:
    return reference.lower() == BLEND


class Blend(NamedTuple):
    """The reference `blend` is the mean of the inputs that `models` numbers, where all are present."""

    models: tuple[int, ...]
    pools_members: bool
    averages_directions: bool

    @classmethod
    def of(cls, canonical: Canonical) -> Blend:
        inputs = enumerate(canonical.spec.inputs)
        models = tuple(index for index, forecast in inputs if FIELD_PERSISTENCE not in forecast.columns)
        if len(models) < 2:
            raise InputError(
                "blend is the mean of two forecasts or more. With one, use --reference climatology."
            )
        return cls(models, isinstance(canonical.score, CRPS), canonical.score._is_circular)

    def width(self, lag: int) -> int:
        """Give the size of the state, of which a blend has none."""
        return 0

    def of_rows(self, forecasts: Sequence[Floats]) -> Floats:
        parts = [forecasts[model] for model in self.models]
        if self.pools_members:
            members = np.concatenate(parts, axis=1)
            members[np.any([missing(forecast) for forecast in parts], axis=0)] = np.nan
            return members
        if len({forecast.shape for forecast in parts}) > 1:
            raise InputError(
                "blend averages point by point, so every forecast needs as many values as the others."
            )
        if self.averages_directions:
            return np.asarray(np.degrees(np.angle(np.exp(1j * np.radians(parts)).sum(axis=0))))
        return np.asarray(sum(parts[1:], parts[0]) / len(parts))


def is_built_in(score: Score) -> bool:
    return type(score).__module__.startswith("savi_spark.")


@dataclass(frozen=True, eq=False)
class Differences(Question):
    """The channels hold the difference x, the two losses and, if there are five, the range of x."""

    rule: Rule | None

    def fill(self, forecasts: Sequence[Floats], y: Floats, eta: Floats | None, out: Floats) -> None:
        self.score._fill(forecasts, y, self.pairs, out)
        if not is_built_in(self.score):
            # A NaN from a user's score must be refused, and not be taken for a missing value.
            for (a, b), channels in zip(self.pairs, out, strict=True):
                present = ~(missing(forecasts[a]) | missing(forecasts[b]) | np.isnan(y))
                channels[X, present & ~np.isfinite(channels).all(axis=0)] = np.inf

    def _faults(self, channels: Floats) -> Iterator[tuple[str, str, Bools]]:
        x = channels[X]
        if not is_built_in(self.score):
            yield "not finite", "Make the score's loss and range finite.", np.isinf(x)
            if len(channels) > LO:
                slack = _SLACK * (np.abs(channels[LOSS_A]) + np.abs(channels[LOSS_B]))
                rows = (x < channels[LO] - slack) | (x > channels[HI] + slack)
                yield "outside the score's own range", "Correct the score's range method.", rows
        if self.rule and self.rule.bound and not self.rule.upper_only:
            limit = self.rule.bound * (1 + _SLACK)
            if (beyond := outside(x, -limit, limit)) is not None:
                remedy = "State a --bound that no outcome can break, or use --method auto without one."
                yield f"beyond the bound {self.rule.bound:g}", remedy, beyond
        yield from super()._faults(channels)


@dataclass(frozen=True, eq=False)
class RangeBets(Differences):
    """Two more channels hold each model's gain: its advantage as a share of the most that it could lose."""

    def fill(self, forecasts: Sequence[Floats], y: Floats, eta: Floats | None, out: Floats) -> None:
        super().fill(forecasts, y, eta, out[:, : HI + 1])
        with np.errstate(divide="ignore", invalid="ignore"):
            out[:, -2] = np.where(out[:, LO] < 0, np.maximum(out[:, X] / -out[:, LO], -1), 0)
            out[:, -1] = np.where(out[:, HI] > 0, np.maximum(out[:, X] / -out[:, HI], -1), 0)


@dataclass(frozen=True, eq=False)
class GrowthBets(Differences):
    """Further channels hold the payoffs of Henzi and Ziegel's bets.

    Each model has a bet for each of the `weights` on it, or without weights one on the alternative column.
    """

    weights: tuple[float, ...]

    def fill(self, forecasts: Sequence[Floats], y: Floats, eta: Floats | None, out: Floats) -> None:
        assert isinstance(self.score, ProbabilityScore)
        super().fill(forecasts, y, eta, out[:, : HI + 1])
        for (a, b), channels in zip(self.pairs, out, strict=True):
            bets = iter(channels[HI + 1 :])
            for backed, other in ((forecasts[a], forecasts[b]), (forecasts[b], forecasts[a])):
                kappa = self.score._tie(backed, other)
                for chance in [weight * backed + (1 - weight) * other for weight in self.weights] or [eta]:
                    assert chance is not None
                    next(bets)[:] = grow_payoff(backed, other, y, kappa, chance)


def pairs_of(spec: FoldOptions) -> Ints:
    models = range(len(spec.models))
    if spec.baseline is None:
        pairs = list(itertools.combinations(models, 2))
    else:
        baseline = spec.models.index(spec.baseline)
        pairs = [(model, baseline) for model in models if model != baseline]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def comparison_of(canonical: Canonical) -> Question:
    """Choose how the models are compared, and refuse the options that would have no effect on it."""
    spec = canonical.spec
    takes_points = not canonical.score.vector or isinstance(canonical.score, PinballSum)
    if len(spec.models) < 2:
        remedy = "Name another in --forecasts"
        if spec.outcome is not None:
            remedy = "With one, add --reference climatology" if takes_points else remedy
            remedy += ", or test it alone with `savi calibration`"
        raise InputError(f"A comparison needs two forecasts. {remedy}.")
    if spec.reference and spec.outcome is None:
        raise InputError("--reference forecasts the outcome, so it needs a score other than loss.")
    if not (takes_points or all(map(is_blend, spec.reference))):
        raise InputError("--reference forecasts one probability or amount, so it needs a score for those.")
    if isinstance(canonical.score, Winkler):
        _refuse_stated(spec, ("skill",), "with the score 'winkler', whose advantage is a skill already")
    return _bets(canonical) if spec.hypothesis == "every_round" else _differences(canonical)


def _refuse_stated(spec: FoldOptions, options: tuple[str, ...], reason: str) -> None:
    for name in options:
        if getattr(spec, name) != getattr(FoldOptions, name):
            raise InputError(f"{flag(name)} has no effect {reason}. Leave it out.")


def _method(spec: FoldOptions, score: Score) -> str:
    if spec.method == "auto":
        if score.has_range:
            return "range"
        return "bernstein" if spec.bound or score.bound else "asymptotic"
    is_unbounded = spec.method == "adaptive" and not (spec.bound or score.bound)
    if not score.has_range and (spec.method == "range" or is_unbounded):
        raise InputError(
            f"The method {spec.method!r} does not suit the score {spec.score_name!r}, whose differences have "
            "no range. State limits (--score squared:LOW,HIGH), or a --bound with --method adaptive, or use "
            "--method long_run."
        )
    if isinstance(score, Winkler) and spec.method == "hoeffding" and spec.bound is None:
        raise InputError(
            "Winkler skill has no lower limit. Use --method range or bernstein, or state a --bound."
        )
    return spec.method


def _differences(canonical: Canonical) -> Question:
    spec, score = canonical.spec, canonical.score
    if isinstance(score, Dominance):
        raise InputError("The score 'dominance' is a claim about every round. Pass --hypothesis every_round.")
    _refuse_stated(spec, ("alternative",), "without --hypothesis every_round")
    if spec.hypothesis == "periodwise":
        _refuse_stated(spec, ("boundary", "margin"), "under --hypothesis periodwise, which gives no interval")
    method = _method(spec, score)
    uses_range = score.has_range and method in ("range", "adaptive", "long_run")
    uses_bound = not uses_range and method not in APPROXIMATE
    bound = spec.bound or (score.bound if uses_bound else None)
    unit_without_bound = 1.0 if score.unitless else None
    rule = make_rule(
        method,
        alpha=spec.alpha,
        bound=bound,
        v_opt=spec.v_opt or (UNITLESS_V_OPT if score.unitless and method not in APPROXIMATE else None),
        boundary=spec.boundary,
        min_rounds=spec.min_rounds,
        upper_only=isinstance(score, Winkler) and method == "bernstein" and spec.bound is None,
        tuned_for=spec.tuned_for,
        unit=bound if uses_bound else unit_without_bound,
        has_range=uses_range,
        lasting_margin=spec.margin if spec.lasting else None,
    )
    channels = 5 if uses_range or ((spec.classical or spec.champion) and score.has_range) else 3
    return Differences(score, kernel_for(rule, spec.hypothesis), pairs_of(spec), channels, method, rule)


def _bets(canonical: Canonical) -> Question:
    spec, score = canonical.spec, canonical.score
    _refuse_stated(
        spec,
        ("method", "v_opt", "bound", "boundary", "min_rounds", "tuned_for", "margin"),
        "under --hypothesis every_round",
    )
    if canonical.is_binary:
        weights = () if isinstance(spec.alternative, str) else spec.alternative or (0.75,)
        kernel = BettingKernel(spec.alpha, 2, len(weights) or 1, learn=False)
        return GrowthBets(score, kernel, pairs_of(spec), 5 + 2 * kernel.bets, "betting", None, weights)
    _refuse_stated(spec, ("alternative",), "unless the forecasts are probabilities of one event")
    if not score.has_range:
        raise InputError(
            f"--hypothesis every_round does not suit the score {spec.score_name!r}, whose differences have "
            "no range. State limits (--score squared:LOW,HIGH), or use --hypothesis average."
        )
    return RangeBets(score, BettingKernel(spec.alpha, 2, 1, learn=True), pairs_of(spec), 7, "betting", None)
