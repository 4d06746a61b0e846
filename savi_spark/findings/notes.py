"""Notes on what was pooled and skipped, and on the guarantee."""

from __future__ import annotations

from collections.abc import Iterable

from savi_spark.folding.counts import Counts
from savi_spark.folding.plan import Plan
from savi_spark.support.errors import counted, listed

_MANY_SKIPPED = 0.05
_PAIRS_NAMED = 6


def fold_notes(plan: Plan, counts: Counts) -> Iterable[str]:
    spec, pairs = plan.spec, plan.question.pairs
    noun = "model" if plan.is_calibration else "pair"
    if counts.rows > counts.rounds:
        yield (
            f"{counts.rows:,} rows were pooled into {counted(counts.rounds, 'round')}: the rows of a group "
            "that share a time are averaged. To make each row a round, add a column that orders them to "
            "--time."
        )
    if spec.model is not None or min(counts.used) < counts.rows:
        shares = [
            f"{' and '.join(dict.fromkeys(spec.models[model] for model in pairs[index]))} "
            f"{counts.used[index]:,} ({_share(counts.used[index], counts.rows)})"
            for index in sorted(range(len(pairs)), key=counts.used.__getitem__)
        ]
        yield (
            f"Overlap: of {counted(counts.rows, 'row')}, those usable for each {noun} are "
            f"{listed(shares, _PAIRS_NAMED)}. A row is skipped if it lacks the outcome or a forecast, fails "
            "--where, or has no weight."
        )
    if counts.empty:
        amount = counted(counts.empty, "combination")
        yield f"No result for {amount} of a group and a {noun}: no row there is usable."
    for model, absent in zip(spec.models, counts.absent, strict=False):
        if not plan.is_calibration and absent - min(counts.absent) > _MANY_SKIPPED * counts.rows:
            yield (
                f"{model} has no forecast in {_share(absent, counts.rows)} of the rows, and is judged on the "
                "others only. If it skips its hard cases it looks better than it is: see `savi "
                "counterfactual`."
            )
    if plan.guarantee == "asymptotic":
        yield (
            f"The guarantee is approximate: it starts after {spec.min_rounds} rounds, and can fail on skewed "
            "differences. A score with a range, or a --bound, gives an exact one."
        )
    if spec.classical:
        yield "The one_look columns are valid for one look only. Rerun every night, they raise false alarms."


def _share(part: int, total: int) -> str:
    """Never 100% or 0% unless it is so."""
    share = part / total
    return f"{min(max(share, 0.001), 0.999):.1%}" if 0 < share < 1 else f"{share:.0%}"
