"""A plan is a spec with every choice made, in a form that can be sent to a worker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from savi_spark.folding.canonical import Canonical
from savi_spark.folding.questions.blend import Blend, is_blend
from savi_spark.folding.questions.calibration import Calibration
from savi_spark.folding.questions.champion import Rivals, check_champion
from savi_spark.folding.questions.choosing import comparison_of
from savi_spark.folding.questions.comparing import is_built_in
from savi_spark.folding.questions.question import Question
from savi_spark.scores import ProbabilityScore
from savi_spark.spec.fold_options import FoldOptions
from savi_spark.stats._alarms import Watch
from savi_spark.stats._average_kernels import AverageKernel
from savi_spark.stats._forecasters import Reference
from savi_spark.stats._guard import Guard, needs_guard
from savi_spark.stats._kernels import RuleKernel
from savi_spark.stats._rule import APPROXIMATE

LAG = "lag"


@dataclass(frozen=True, eq=False)
class Plan:
    canonical: Canonical
    question: Question
    references: tuple[Reference | Blend, ...] = ()
    # For the nightly job: how many periods back to keep a checkpoint.
    settle: int | None = None
    # Whether a group's lag is added to that, as where forecasts are stored before their outcomes exist.
    settles_after_lag: bool = False
    takes_pooled_rows: bool = False
    # Where lags follow from issue times: the keys and the `LAG` of the groups that an earlier fold got wrong.
    found_lags: pa.Table | None = None
    # With a champion: the number of groups, which share the patience for false alarms.
    groups: int = 1

    @classmethod
    def of(cls, canonical: Canonical) -> Plan:
        if canonical.spec.is_calibration:
            return cls(canonical, Calibration.of(canonical))
        check_champion(canonical)
        question = comparison_of(canonical)
        outcomes = canonical.is_binary, canonical.score._limits, canonical.score._is_circular
        references = tuple(
            Blend.of(canonical) if is_blend(name) else Reference.named(name, *outcomes)
            for name in canonical.spec.reference
        )
        return cls(canonical, question, references)

    @property
    def spec(self) -> FoldOptions:
        return self.canonical.spec

    @property
    def is_calibration(self) -> bool:
        return isinstance(self.question, Calibration)

    @property
    def sides(self) -> tuple[str, ...]:
        return ("a",) if self.is_calibration else ("a", "b")

    @property
    def interval_kernel(self) -> AverageKernel | None:
        kernel = self.question.kernel
        return kernel if isinstance(kernel, AverageKernel) else None

    @property
    def guarantee(self) -> str:
        return "asymptotic" if self.question.method in APPROXIMATE else "finite-sample"

    @property
    def guard(self) -> Guard | None:
        """Give the guard on approximate discoveries, if the method has one."""
        kernel, lasting = self.question.kernel, self.spec.lasting
        if not (isinstance(kernel, RuleKernel) and needs_guard(kernel.rule)):
            return None
        # The running maxima of separate streams cannot be guarded round by round.
        return None if lasting and self.interval_kernel is None else Guard(kernel.rule, lasting)

    @cached_property
    def rivals(self) -> Rivals | None:
        return None if self.spec.champion is None else Rivals.of(self.spec, self.question.pairs)

    @cached_property
    def watch(self) -> Watch | None:
        return None if self.rivals is None else self.rivals.watch(self.canonical, self.groups)

    def suits(self, groups: int) -> bool:
        """Tell whether the alarms' threshold is the one for this many groups."""
        return self.rivals is None or self.rivals.watched(groups) == self.rivals.watched(self.groups)

    @property
    def blends(self) -> list[Blend]:
        return [reference for reference in self.references if isinstance(reference, Blend)]

    @property
    def derives_lags(self) -> bool:
        return derives_lags(self.spec)

    @property
    def watches_overlap(self) -> bool:
        """Tell whether successive rounds are correlated. A stored job may state a lag of 1 at any time."""
        spec = self.spec
        return not self.is_calibration and spec.lag in (None, 1) and not spec.lag_offset

    @property
    def samples_fit(self) -> bool:
        """Tell whether forecasts are in the outcome's own units, so that their fit can be checked."""
        score = self.canonical.score
        has_classes = isinstance(score, ProbabilityScore) and score.vector
        return self.spec.outcome is not None and is_built_in(score) and not has_classes


def derives_lags(spec: FoldOptions) -> bool:
    """Tell whether each group's lag is the least that its issue times allow."""
    has_issue_times = spec.issued is not None and spec.issued not in spec.time[:1]
    return has_issue_times and spec.lag is None and spec.lag_offset is None
