"""What `compare`, `calibration` and `counterfactual` return."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from savi_spark.findings.findings import Findings
from savi_spark.findings.names import (
    CALIBRATION,
    CHOICES,
    COMPARISONS,
    COUNTERFACTUAL,
    LEADERBOARD,
    MODEL_SETS,
    OVERALL,
)
from savi_spark.findings.verdict import verdict_of
from savi_spark.folding.tables import ALARMS, FEATURES, PATHS, REJECTED, RELIABILITY
from savi_spark.report import wording
from savi_spark.store.output import Output
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from savi_spark.report.page import NotebookPage
    from savi_spark.report.stored import Job


class _Result:
    """Tables come as the data came: Spark for Spark, pandas for pandas, and otherwise Polars."""

    def __init__(
        self, findings: Findings, *, as_pandas: bool = False, stored_in: Output | None = None
    ) -> None:
        self._findings, self._as_pandas, self._stored_in = findings, as_pandas, stored_in

    def _table(self, name: str) -> Any:
        engine, table = self._findings.engine, self._findings.tables.get(name)
        if table is None:
            return None
        if engine.name == "spark":
            frame = table.sorted(engine) if name == LEADERBOARD else table.frame
            return engine.named(frame, table.columns, restore_types=True)
        frame = engine.named(table.sorted(engine), table.columns, restore_types=True).collect()
        return frame.to_pandas() if self._as_pandas else frame

    @property
    def notes(self) -> list[str]:
        """Any warnings; then what was pooled or skipped, and anything else that bears on the result."""
        return list(self._findings.notes)

    @property
    def notices(self) -> list[Notice]:
        """The same warnings and notes, each with a `code` that never changes, a `level` and its `text`."""
        return list(self._findings.notices)

    @property
    def verdict(self) -> str:
        """What was compared, and the result in plain words, with any warnings and its guarantee."""
        return str(verdict_of(self._findings))

    def write(self, output: str | os.PathLike[str]) -> None:
        """Write Delta tables into a folder or, on Spark, a catalog schema.

        Replaces an earlier result there. Raises InputError, before writing, if anything else is in the way.
        """
        Output(self._findings.engine, output).save(self._findings)

    def _as_job(self) -> Job:
        from savi_spark.report.stored import Job, Section

        return Job([Section("", self._findings, self._stored_in)])

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page to explore."""
        from savi_spark.report import page

        page.write(self._as_job(), path)

    def explore(self) -> NotebookPage:
        """Give the page of `report`, for a notebook to show."""
        from savi_spark.report import page

        return page.in_notebook(self._as_job())

    def to_xarray(self) -> xr.Dataset:
        """The main table on a grid: a dimension for each `by` column, and one for the pair or the model."""
        from savi_spark.report.dataset import to_dataset

        return to_dataset(self._findings)

    def close(self) -> None:
        """On Spark, delete the scratch data behind the tables now, and not when Python exits."""
        self._findings.engine.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return wording.summary(self._findings)

    def _repr_html_(self) -> str:
        from savi_spark.report import page

        return page.summary(self._findings)


class _SequentialResult(_Result):
    @cached_property
    def overall(self) -> Any:
        """A row for each family and pair, or model: the mean e-value and the count of discoveries."""
        return self._table(OVERALL)

    @cached_property
    def paths(self) -> Any:
        """A row for each round; None unless `paths` was asked for."""
        return self._table(PATHS)

    @cached_property
    def rejected(self) -> Any:
        """A row for each row that was skipped for a bad value; None unless `bad_rows` is "skip"."""
        return self._table(REJECTED)

    def _refuse_empty_picture(self) -> None:
        if self._findings.size == 0:
            raise InputError("There is nothing to plot: no row is usable.")


class Result(_SequentialResult):
    """The result of `compare`."""

    @cached_property
    def comparisons(self) -> Any:
        """A row for each group and pair."""
        return self._table(COMPARISONS)

    @cached_property
    def model_sets(self) -> Any:
        """A row for each group and model: whether it may still be the best."""
        return self._table(MODEL_SETS)

    @cached_property
    def leaderboard(self) -> Any:
        """A row for each family and model, best first: its relative loss, wins and losses."""
        return self._table(LEADERBOARD)

    @cached_property
    def choices(self) -> Any:
        """A row for each group: the model to use, as advice unless `proven`. None without `champion`."""
        return self._table(CHOICES)

    @cached_property
    def alarms(self) -> Any:
        """A row for each alarm: the champion had lately been worse than a rival. None without it."""
        return self._table(ALARMS)

    def plot(
        self,
        kind: str | None = None,
        *,
        pair: tuple[str, str] | None = None,
        group: dict[str, Any] | None = None,
    ) -> Figure:
        """Draw "paths", "map", "scorecard" or "matrix"; by default the first that suits the result.

        `pair` names two models, and `group` fixes `by` columns to values. Without them the first pair is
        drawn, and for "paths" the group with the strongest evidence.
        """
        from savi_spark.report import plots

        self._refuse_empty_picture()
        return plots.draw(self._findings, kind, pair, group or {})


class CalibrationResult(_SequentialResult):
    """The result of `calibration`."""

    @cached_property
    def calibration(self) -> Any:
        """A row for each group and model."""
        return self._table(CALIBRATION)

    @cached_property
    def calibration_features(self) -> Any:
        """A row for each group, model and feature: its evidence and direction. None without `features`."""
        return self._table(FEATURES)

    @cached_property
    def reliability(self) -> Any:
        """A row for each group, model and point of its reliability diagram."""
        return self._table(RELIABILITY)

    def plot(
        self, kind: str = "reliability", *, model: str | None = None, group: dict[str, Any] | None = None
    ) -> Figure:
        """Draw "reliability" or "features", over all the groups that `group` leaves.

        Without `model`, up to six models are drawn, those with the most discoveries first.
        """
        from savi_spark.report import plots

        self._refuse_empty_picture()
        return plots.draw_calibration(self._findings, kind, model, group or {})


class CounterfactualResult(_Result):
    """The result of `counterfactual`."""

    @cached_property
    def comparisons(self) -> Any:
        """A row for each group and pair; with one model, for each group. It is stored as `counterfactual`."""
        return self._table(COUNTERFACTUAL)
