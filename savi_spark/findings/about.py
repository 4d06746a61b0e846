"""What a result says about itself: its settings, and notes on the data."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from savi_spark.engines.computing import Folded
from savi_spark.findings.champion import champion_notes
from savi_spark.findings.fit import fit_warnings, perfect_warnings
from savi_spark.findings.lookalikes import lookalike_warnings
from savi_spark.findings.loss_ranges import loss_range_warnings
from savi_spark.findings.model_sets import empty_set_notes
from savi_spark.findings.names import Names, keys_in, kind_of
from savi_spark.findings.notes import fold_notes
from savi_spark.findings.rejections import rejection_notes
from savi_spark.findings.warnings import (
    lag_warnings,
    lead_warnings,
    region_warnings,
    time_warnings,
    value_warnings,
)
from savi_spark.folding.columns import key_names, spelled, time_names
from savi_spark.folding.plan import Plan, derives_lags
from savi_spark.folding.task.schemas import ALARMS, PAIRS, PATHS, REJECTED
from savi_spark.sources.archive import Archive
from savi_spark.sources.decode import Contents
from savi_spark.sources.grids.facts import GridFacts
from savi_spark.sources.steps.periods import Window
from savi_spark.spec.fold_options import PATIENCE, FoldOptions
from savi_spark.spec.options import Spec
from savi_spark.support.notices import Notice, from_stored_line, note, settled
from savi_spark.support.score_names import score_name

# A result that lacks the item `window` still tells of one in its notes.
_WINDOW_NOTE = re.compile(r"Window of (\S+): ")


RENAMED = note(
    "column_renamed", "A key has the name of a column of the results, so it has another name there."
)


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
    notices: list[Notice]
    # Stored results from before these existed lack them.
    lags: list[int] = field(default_factory=list)  # The least and the greatest, in rounds.
    baseline: str | None = None
    margin: float | None = None
    grid: GridFacts = field(default_factory=lambda: GridFacts())
    features: list[str] = field(default_factory=list)  # Those that calibration was tested against.
    outcomes: list[str] = field(default_factory=list)  # The outcome's name, or those of the variables.
    outcome_sql: str | None = None  # What the outcome was derived as.
    threshold: float | None = None
    conditions: list[str] = field(default_factory=list)  # Those of `filter` and `where`.
    window: str | None = None
    lag_from_issued: str | None = None  # The column of issue times, where they set the lag.
    champion: str | None = None
    patience: float | None = None
    guard_acted: bool = False  # Whether the guard has weakened some approximate evidence.
    span: list[str] = field(default_factory=list)  # The first and last time, if the main table has none.
    regions: list[str] = field(default_factory=list)  # They are in the order that the user gave.
    route: str | None = None  # The way that the rows took to the fold.

    @property
    def score_name(self) -> str:
        return score_name(self.score)

    @property
    def is_lag_one(self) -> bool:
        return self.lags == [1, 1] if self.lags else self.lag == "1"

    @property
    def exposing_log_e(self) -> float:
        """From this evidence on a feature is named: Bonferroni's level over the features."""
        return math.log(len(self.features) / self.alpha)

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self.notices if notice.is_warning]

    def internal_names(self, table: str) -> dict[str, str]:
        """Of a table's keys and times."""
        names = keys_in(table, [*self.by, *self.time])
        internal = key_names(len(self.by)) + time_names(len(self.time)) * (table in (PATHS, REJECTED, ALARMS))
        return dict(zip(names, internal, strict=False))

    @classmethod
    def of(
        cls,
        kind: str,
        archive: Archive,
        spec: FoldOptions,
        names: Names,
        notices: Sequence[Notice],
        **rest: Any,
    ) -> About:
        """Describe a result. This is where `accept` and `strict` act, on the notices of all the stages."""
        clashes = [
            RENAMED(f"The column {old!r} is called {new!r} in the results, to avoid a clash.")
            for old, new in names.renamed.items()
        ]
        about = cls(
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
            notices=settled(
                [*archive.notices, *notices, *clashes], archive.spec.accept, strict=archive.spec.strict
            ),
            baseline=spec.baseline,
            margin=spec.margin,
            champion=spec.champion,
            patience=(spec.patience or PATIENCE) if spec.champion else None,
            features=list(spec.tested_features),
            lag_from_issued=spec.issued if derives_lags(spec) else None,
            **rest,
        )
        return about.with_subject(archive.spec)

    def with_subject(self, spec: Spec) -> About:
        """Fill in what the options say of the outcome and of the rows that were judged."""
        return replace(
            self,
            outcomes=list(spec.variables or filter(None, [spec.outcome])),
            outcome_sql=dict(spec.derive).get(spec.outcome or ""),
            regions=[region.name for region in spec.regions],
            threshold=spec.threshold,
            conditions=list(filter(None, (spec.filter, spec.where))),
            window=spelled(spec.window) if spec.window else None,
        )

    @classmethod
    def of_fold(
        cls,
        plan: Plan,
        names: Names,
        folded: Folded,
        archive: Archive,
        contents: Contents,
        period: int | None,
    ) -> About:
        """`period` is the window's latest."""
        counts, spec, unused = folded.counts, plan.spec, contents.unused
        time_type = plan.canonical.times[0].type
        window = [] if period is None else [Window(spec, time_type).note(period)]
        return cls.of(
            kind_of(spec),
            archive,
            spec,
            names,
            [
                *time_warnings(spec, time_type, counts.time_ends, period),
                *region_warnings(archive.engine, spec, spec.by, folded.tables[PAIRS]),
                *lag_warnings(plan.spec, counts, unused),
                *lead_warnings(plan, counts),
                *value_warnings(plan, counts),
                *loss_range_warnings(archive.engine, spec, folded.tables[PAIRS]),
                *fit_warnings(plan, counts.fit, checks_earlier=archive.layout.checks_earlier_outcomes),
                *perfect_warnings(plan, counts),
                *champion_notes(plan, counts),
                *lookalike_warnings(archive.engine, plan, folded, contents.inventory.models or ()),
                *empty_set_notes(archive.engine, plan, folded),
                *window,
                *rejection_notes(archive.engine, plan, folded, period),
                *contents.notices,
                *fold_notes(plan, counts, unused),
            ],
            method=plan.question.method,
            guarantee=plan.guarantee,
            correction=plan.spec.correction,
            guard_acted=counts.weakened > 0,
            route=folded.route,
            rows=counts.rows,
            groups=counts.groups,
            grid=archive.layout.grid_facts(),
            lags=[counts.lags[0], counts.lags[-1]],
        )

    def items(self) -> dict[str, list[str]]:
        values = asdict(self) | {"notes": [notice.text for notice in self.notices]}
        return {
            "item": list(values),
            "value": [json.dumps(value, ensure_ascii=False) for value in values.values()],
        }

    @classmethod
    def from_items(cls, items: Mapping[str, str]) -> About:
        values = {own.name: json.loads(items[own.name]) for own in fields(cls) if own.name in items}
        lines = json.loads(items["notes"])
        if "notices" in values:
            values["notices"] = [Notice(**notice) for notice in values["notices"]]
        else:
            values["notices"] = list(map(from_stored_line, lines))
        windows = (match[1] for match in map(_WINDOW_NOTE.match, lines) if match)
        values.setdefault("window", next(windows, None))
        return cls(**values)
