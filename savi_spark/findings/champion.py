"""The champion must have a rival to be watched against, and must still be forecasting."""

from __future__ import annotations

from collections.abc import Iterator

from savi_spark.folding.plan import Plan
from savi_spark.folding.task.counts import Counts
from savi_spark.support.errors import WARNING, InputError, counted


def champion_notes(plan: Plan, counts: Counts) -> Iterator[str]:
    """Give the notes on the champion. Raise if there are outcomes, and it meets no rival on any of them."""
    spec, rivals = plan.spec, plan.rivals
    if rivals is None:
        return
    if counts.outcomes and not any(counts.used[pair] for pair in rivals.pairs):
        raise InputError(
            f"The champion {spec.champion!r} has no rival: no row has an outcome, its forecast and that of a "
            "model that it is paired with. Name a champion that has forecasts there, or add a --reference."
        )
    if counts.champion_stops:
        where = f" in {counted(counts.champion_stops, 'group')}, such as {counts.stopped_places[0]}"
        yield (
            f"{WARNING} the champion {spec.champion!r} has stopped forecasting{where * bool(spec.by)}. No "
            "alarm can see that. Restore its forecasts, or name another champion."
        )
    if len(rivals.pairs) < len(spec.models) - 1:
        yield (
            f"The champion is paired only with the baseline {spec.baseline!r}, so that is its one rival. "
            "Leave out --baseline, or make it the champion, to choose among all the models."
        )
    if not plan.canonical.score.has_range:
        yield (
            "This score has no range, so alarms go by differences that are clipped to a few times their "
            "recent size. A champion that leads only by rare large wins raises more than --patience allows."
        )
