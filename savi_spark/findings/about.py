"""What a result says about itself: its settings, and the notices of all the stages.

Every command's notices meet in `About.of`, which is the one place where `accept` and `strict` act on them.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from savi_spark.engines.computing import Folded
from savi_spark.findings.checks import CHECKS, FinishedFold
from savi_spark.findings.names import Names, keys_in, kind_of
from savi_spark.findings.notes import fold_notes
from savi_spark.folding.arrow_values import spelled
from savi_spark.folding.canonical import key_names, time_names
from savi_spark.folding.monitors.claims import GuardCounts
from savi_spark.folding.plan import Plan, derives_lags
from savi_spark.folding.tables import ALARMS, PATHS, REJECTED
from savi_spark.sources.archive import Archive
from savi_spark.sources.decode import Contents
from savi_spark.sources.grids.facts import GridFacts
from savi_spark.spec.fold_options import PATIENCE, FoldOptions
from savi_spark.spec.options import Spec
from savi_spark.support.notices import Notice, from_stored_line, note, settled
from savi_spark.support.score_names import score_name

# This reads the text of a note, only to migrate a result that was stored without the item `window`.
_WINDOW_NOTE = re.compile(r"Window of (\S+): ")


RENAMED = note(
    "column_renamed", "A key has the name of a column of the results, so it has another name there."
)


@dataclass(frozen=True)
class About:
    """This is stored as the table `about`, so that a report needs the tables alone."""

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
    # Results that were stored by earlier releases may lack the fields below.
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
        """Give the log e-value from which a feature is named: Bonferroni's level over the features."""
        return math.log(len(self.features) / self.alpha)

    def internal_names(self, table: str) -> dict[str, str]:
        """Map the public names of a table's keys and times to their internal ones."""
        names = keys_in(table, [*self.by, *self.time])
        internal = key_names(len(self.by)) + time_names(len(self.time)) * (table in (PATHS, REJECTED, ALARMS))
        return dict(zip(names, internal, strict=False))

    @classmethod
    def of(
        cls,
        kind: str,
        archive: Archive,
        contents: Contents,
        spec: FoldOptions,
        names: Names,
        checked: Sequence[Notice],
        notes: Sequence[Notice],
        **rest: Any,
    ) -> About:
        """Describe a result. `checked` has what the command's checks have found, and `notes` its remarks."""
        clashes = [
            RENAMED(f"The column {old!r} is called {new!r} in the results, to avoid a clash.")
            for old, new in names.renamed.items()
        ]
        notices = [*checked, *archive.notices, *contents.notices, *notes, *clashes]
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
            notices=settled(notices, archive.spec.accept, strict=archive.spec.strict),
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
        """Describe the result of a fold, and run the checks on it. `period` is the window's latest."""
        run, counts = FinishedFold(archive, contents, plan, folded, period), folded.counts
        checked = [notice for check in CHECKS for notice in check(run)]
        return cls.of(
            kind_of(plan.spec),
            archive,
            contents,
            plan.spec,
            names,
            checked,
            list(fold_notes(run)),
            method=plan.question.method,
            guarantee=plan.guarantee,
            correction=plan.spec.correction,
            guard_acted=counts.summary(GuardCounts).weakened > 0,
            route=folded.route,
            rows=counts.rows,
            groups=counts.groups,
            grid=archive.layout.grid_facts(),
            lags=[counts.lags[0], counts.lags[-1]],
        )

    def items(self) -> dict[str, list[str]]:
        values = asdict(self) | {"notes": [notice.text for notice in self.notices]}
        del values["route"]  # The tables are the same on every engine and route, and so is this one.
        return {
            "item": list(values),
            "value": [json.dumps(value, ensure_ascii=False) for value in values.values()],
        }

    @classmethod
    def from_items(cls, items: Mapping[str, str]) -> About:
        """Read the table `about`.

        Some releases stored neither `notices` nor `window`. Only to migrate their results, a missing item is
        recovered from the text of the notes, whose wording in those releases can never change.
        """
        values = {item.name: json.loads(items[item.name]) for item in fields(cls) if item.name in items}
        lines = json.loads(items["notes"])
        if "notices" in values:
            values["notices"] = [Notice(**notice) for notice in values["notices"]]
        else:
            values["notices"] = list(map(from_stored_line, lines))
        if "window" not in values:
            values["window"] = next((match[1] for match in map(_WINDOW_NOTE.match, lines) if match), None)
        return cls(**values)
