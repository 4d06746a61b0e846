"""What a result says about itself: its settings, and notes on the data."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from savi_spark._errors import counted, listed
from savi_spark._folding.outputs import Counts
from savi_spark._folding.plan import Layout, Plan
from savi_spark._tables import Names

_MANY_SKIPPED = 0.05
_PAIRS_NAMED = 6


@dataclass(frozen=True)
class About:
    """Stored as the table `about`, so that a report needs the tables alone."""

    kind: str
    by: list[str]
    time: list[str]
    lag: str
    models: list[str]
    score: str
    alpha: float
    hypothesis: str
    method: str
    guarantee: str
    correction: str
    family: list[str]
    lasting: bool
    rows: int
    groups: int
    notes: list[str]

    @classmethod
    def of(cls, kind: str, layout: Layout, names: Names, notes: Sequence[str], **rest: Any) -> About:
        spec = layout.spec
        clashes = [
            f"The column {old!r} is called {new!r} in the results, to avoid a clash."
            for old, new in names.renamed.items()
        ]
        return cls(
            kind=kind,
            by=list(map(names.of, spec.by)),
            time=list(map(names.of, spec.time)),
            lag=names.of(spec.lag) if isinstance(spec.lag, str) else f"{spec.rounds_of(spec.lag or 1):g}",
            models=list(spec.models),
            score=spec.score if isinstance(spec.score, str) else spec.score_name,
            alpha=spec.alpha,
            hypothesis=spec.hypothesis,
            family=list(map(names.of, spec.family)),
            lasting=spec.lasting,
            notes=[*notes, *clashes],
            **rest,
        )

    @classmethod
    def of_fold(cls, kind: str, plan: Plan, names: Names, counts: Counts, notes: Sequence[str]) -> About:
        return cls.of(
            kind,
            plan.layout,
            names,
            [*notes, *_notes(plan, counts)],
            method=plan.question.method,
            guarantee=plan.guarantee,
            correction=plan.spec.correction,
            rows=counts.rows,
            groups=counts.groups,
        )

    def items(self) -> dict[str, list[str]]:
        values = asdict(self)
        return {
            "item": list(values),
            "value": [json.dumps(value, ensure_ascii=False) for value in values.values()],
        }

    @classmethod
    def from_items(cls, items: Mapping[str, str]) -> About:
        return cls(**{field.name: json.loads(items[field.name]) for field in fields(cls)})


def _notes(plan: Plan, counts: Counts) -> Iterable[str]:
    spec, units = plan.spec, plan.question.units
    unit = "model" if plan.is_calibration else "pair"
    if counts.rows > counts.rounds:
        yield (
            f"{counts.rows:,} rows were pooled into {counted(counts.rounds, 'round')}: the rows of a group "
            "that share a time are averaged. To make each row a round, add a column that orders them to "
            "--time."
        )
    if spec.model is not None or min(counts.used) < counts.rows:
        shares = [
            f"{' and '.join(dict.fromkeys(spec.models[model] for model in units[index]))} "
            f"{counts.used[index]:,} ({_share(counts.used[index], counts.rows)})"
            for index in sorted(range(len(units)), key=counts.used.__getitem__)
        ]
        yield (
            f"Overlap: of {counted(counts.rows, 'row')}, those usable for each {unit} are "
            f"{listed(shares, _PAIRS_NAMED)}. A row is skipped if it lacks the outcome or a forecast, fails "
            "--where, or has no weight."
        )
    if counts.empty:
        amount = counted(counts.empty, "combination")
        yield f"No result for {amount} of a group and a {unit}: no row there is usable."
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
