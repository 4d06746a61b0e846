"""What a result says about itself: its settings, and notes on the data."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from savi_spark.findings.notes import fold_notes
from savi_spark.findings.result_tables import Names
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.counts import Counts
from savi_spark.folding.plan import Plan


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
    def of(cls, kind: str, canonical: Canonical, names: Names, notes: Sequence[str], **rest: Any) -> About:
        spec = canonical.spec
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
            plan.canonical,
            names,
            [*notes, *fold_notes(plan, counts)],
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
