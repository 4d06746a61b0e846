"""These warnings say that forecasts do not fit their outcomes, as a wrong time, unit or column would show."""

from __future__ import annotations

import math
from collections.abc import Iterator

from savi_spark.folding.checks.fit import Fit, FitSums, Shift
from savi_spark.folding.columns import FIELD_PERSISTENCE, spelled
from savi_spark.folding.plan import Plan
from savi_spark.folding.task.counts import Counts
from savi_spark.scores import Pinball, ProbabilityScore
from savi_spark.support.errors import WARNING, counted, listed

_MOST_SPREADS = 3.0
_MODELS_SHOWN = 5
# Forecasts of "nothing happens" are perfect for as long as nothing does.
_LEAST_CHANGES_FOR_PERFECT = 10


def _most_spreads(plan: Plan) -> float:
    """Give how far a forecast's mean may lie from the outcome's. Cantelli's bound limits a far quantile."""
    score = plan.canonical.score
    if not isinstance(score, Pinball):
        return _MOST_SPREADS
    tail = min(score.level, 1 - score.level)
    return max(_MOST_SPREADS, math.sqrt((1 - tail) / tail)) if tail else math.inf


def _level_fault(plan: Plan, fit: Fit) -> str | None:
    if isinstance(plan.canonical.score, ProbabilityScore) or plan.spec.score_name == "angle":
        return None
    if fit.is_offset(_most_spreads(plan)):
        return (
            f"has a mean of {fit.forecast_mean:.4g}, against {fit.outcome_mean:.4g} with a standard "
            f"deviation of {fit.outcome_spread:.3g}"
        )
    if fit.is_of_another_size:
        return f"has a typical size of {fit.forecast_size:.3g}, against {fit.outcome_size:.3g}"
    return None


def _timing_fault(fit: Fit, *, checks_earlier: bool) -> str | None:
    def is_suspect(shift: Shift) -> bool:
        errors = fit.errors[shift]
        return errors.fit_better and (shift.is_later or (checks_earlier and not errors.are_copies))

    suspects = list(filter(is_suspect, fit.errors))
    if not suspects:
        return None
    shift = min(suspects, key=lambda own: fit.errors[own].shifted / fit.errors[own].own)
    errors = fit.errors[shift]
    when = f"one {'lag' if shift.is_by_lag else 'round'} {'later' if shift.is_later else 'earlier'}"
    return (
        f"has a mean squared error of {errors.shifted / errors.rounds:.3g} against the outcome {when}, and "
        f"of {errors.own / errors.rounds:.3g} against its own"
    )


def _sentences(faults: dict[str, str | None]) -> str:
    found = [f"{subject} {fault}" for subject, fault in faults.items() if fault]
    more = f"; and {len(found) - _MODELS_SHOWN:,} more" * (len(found) > _MODELS_SHOWN)
    return "; ".join(found[:_MODELS_SHOWN]) + more


def fit_warnings(plan: Plan, sums: FitSums, *, checks_earlier: bool) -> Iterator[str]:
    """Warn of forecasts at another level than the outcome, or that follow the outcome of another time.

    In a table a naive model rightly follows earlier outcomes, so those count only if `checks_earlier`.
    """
    # A grid's persistence is the outcome itself, at an earlier time.
    checked = [own.name for own in plan.spec.inputs if FIELD_PERSISTENCE not in own.columns]
    fits = {
        spelled(model) + f" for {part}" * bool(part): Fit(models[model])
        for part, models in sorted(sums.items())
        for model in checked
        if model in models
    }
    outcome = "the outcome" if plan.spec.variables else f"the outcome {plan.spec.outcome!r}"
    if levels := _sentences({subject: _level_fault(plan, fit) for subject, fit in fits.items()}):
        yield (
            f"{WARNING} some forecasts are far from {outcome}: in a sample, {levels}. They may be in other "
            "units, or anomalies against full values, or the wrong column. Name the right columns, or "
            "convert with --derive."
        )
    # A sound probability is nearer to an outcome that it has seen than to one that is left to chance.
    checks_earlier &= not isinstance(plan.canonical.score, ProbabilityScore)
    timings = {subject: _timing_fault(fit, checks_earlier=checks_earlier) for subject, fit in fits.items()}
    if found := _sentences(timings):
        yield (
            f"{WARNING} some forecasts fit {outcome} of another time better than their own: in a sample, "
            f"{found}. Each forecast must stand beside the outcome of the time that it is for, and not of "
            "its start. Check which of those the time holds, and the period that a total covers."
        )


def perfect_warnings(plan: Plan, counts: Counts) -> Iterator[str]:
    spec = plan.spec
    if plan.is_calibration or spec.outcome is None or counts.outcome_changes < _LEAST_CHANGES_FOR_PERFECT:
        return
    judged = zip(spec.models, counts.judged, counts.imperfect, strict=True)
    perfect = [
        spelled(model)
        for model, rounds, misses in judged
        if rounds > _LEAST_CHANGES_FOR_PERFECT and not misses
    ]
    if perfect:
        yield (
            f"{WARNING} the loss of {listed(perfect)} is 0 throughout, while the outcome has changed "
            f"{counted(counts.outcome_changes, 'time')}. That is the outcome {spec.outcome!r} itself, or is "
            "made from it. Take it out of --forecasts."
        )
