"""A plan is a spec with every choice made, in a form that can be sent to a worker."""

from __future__ import annotations

from dataclasses import dataclass

from savi_spark.folding.canonical import Canonical
from savi_spark.folding.questions.calibration import Calibration
from savi_spark.folding.questions.choosing import comparison_of
from savi_spark.folding.questions.question import Question
from savi_spark.spec.options import CalibrationSpec, Spec
from savi_spark.stats._average_kernels import AverageKernel
from savi_spark.stats._forecasters import Reference
from savi_spark.stats._rule import APPROXIMATE


@dataclass(frozen=True, eq=False)
class Plan:
    canonical: Canonical
    question: Question
    references: tuple[Reference, ...] = ()
    # For the nightly job: how many periods back to keep a checkpoint.
    settle: int | None = None
    # Whether a group's lag is added to that, as where forecasts are stored before their outcomes exist.
    settles_after_lag: bool = False
    takes_pooled_rows: bool = False

    @classmethod
    def of(cls, canonical: Canonical) -> Plan:
        if isinstance(canonical.spec, CalibrationSpec):
            return cls(canonical, Calibration.of(canonical))
        question = comparison_of(canonical)
        outcomes = canonical.is_binary, canonical.score._limits, canonical.score._is_circular
        references = tuple(Reference.named(name, *outcomes) for name in canonical.spec.reference)
        return cls(canonical, question, references)

    @property
    def spec(self) -> Spec:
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
