"""A plan holds the fold's options with every choice made, in a form that can be sent to a worker.

It needs no rows: `Plan.of(Canonical.of(options, schema))` settles the score, the pairs, the method and its
kernel, and refuses options that do not go together.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.canonical import Canonical
from savi_spark.folding.questions.calibration import Calibration
from savi_spark.folding.questions.comparison import Blend, comparison_of, is_blend, is_built_in
from savi_spark.folding.questions.question import Question
from savi_spark.scores import ProbabilityScore
from savi_spark.scores._probabilities import Winkler
from savi_spark.spec.fold_options import PATIENCE, FoldOptions
from savi_spark.stats._alarms import Settings, Watch
from savi_spark.stats._average_kernels import AverageKernel
from savi_spark.stats._forecasters import Reference
from savi_spark.stats._guard import Guard, needs_guard
from savi_spark.stats._kernels import RuleKernel
from savi_spark.stats._rule import APPROXIMATE
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.errors import InputError, nearest

LAG = "lag"
_LEAST_WATCHED = 8


def _check_champion(canonical: Canonical) -> None:
    spec = canonical.spec
    if spec.champion is None:
        if spec.patience is not None:
            raise InputError(
                "--patience has no effect without --champion. Name the model in use, or leave it out."
            )
        return
    if spec.champion not in spec.models:
        raise InputError(
            f"The champion {spec.champion!r} is not one of the models. {nearest(spec.champion, spec.models)}"
        )
    if len(spec.models) < 2:
        raise InputError(
            f"The champion {spec.champion!r} has no rival. Name another model in --forecasts, or watch it "
            "alone with --reference climatology."
        )
    if isinstance(canonical.score, Winkler):
        raise InputError(
            "--champion weighs gains against losses, which Winkler skill has none of. Use brier."
        )


class Rivals(NamedTuple):
    """The champion is the model in use, and its rivals are the models that it is paired with.

    Each rival has its number among the `models`, its pair with the champion, and a sign. The sign is 1 where
    the champion is the first model of that pair, and else -1.
    """

    champion: int
    models: Ints
    pairs: Ints
    signs: Floats

    @classmethod
    def of(cls, spec: FoldOptions, all_pairs: Ints) -> Rivals:
        champion = spec.models.index(str(spec.champion))
        pairs, place = np.nonzero(all_pairs == champion)
        signs = np.where(place == 0, 1.0, -1.0)
        return cls(champion, all_pairs[pairs, 1 - place], np.ascontiguousarray(pairs), signs)

    def watched(self, groups: int) -> int:
        """Count the groups and rivals that share the patience.

        The count is rounded up to a power of two, so that a new group seldom changes the others' alarms.
        """
        return max(1 << (max(groups * len(self.pairs), 1) - 1).bit_length(), _LEAST_WATCHED)

    def watch(self, canonical: Canonical, groups: int) -> Watch:
        spec = canonical.spec
        threshold = (spec.patience or PATIENCE) * self.watched(groups)
        settings = Settings(float(threshold), float(spec.margin or 0), canonical.score.has_range)
        return Watch(settings, self.pairs, self.signs)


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
        _check_champion(canonical)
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
    def samples_fit(self) -> bool:
        """Tell whether forecasts are in the outcome's own units, so that their fit can be checked."""
        score = self.canonical.score
        has_classes = isinstance(score, ProbabilityScore) and score.vector
        return self.spec.outcome is not None and is_built_in(score) and not has_classes


def derives_lags(spec: FoldOptions) -> bool:
    """Tell whether each group's lag is the least that its issue times allow."""
    has_issue_times = spec.issued is not None and spec.issued not in spec.time[:1]
    return has_issue_times and spec.lag is None and spec.lag_offset is None


def is_lag_unexamined(spec: FoldOptions) -> bool:
    """Tell whether the lag is 1 by default: not stated, set by a layout, or derived from issue times."""
    return spec.lag is None and spec.lag_offset is None and not derives_lags(spec)
