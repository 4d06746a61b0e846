"""Every command takes the same five stages: resolve, decode, route, fold and findings.

Each stage makes its decisions once, returns a frozen value with its notices, and changes nothing that came
before it. The nightly job takes the same stages on the rows that have changed, and `counterfactual` puts an
estimate in the place of the fold.
"""

from __future__ import annotations

from savi_spark.findings.conclude import conclude
from savi_spark.findings.findings import Findings
from savi_spark.routing.fold_input import refuse_no_rows, route
from savi_spark.routing.running import fold
from savi_spark.sources.archive import resolve
from savi_spark.sources.decode import decode
from savi_spark.sources.layouts.layout import Source


def analyse(source: Source) -> Findings:
    """Compare the source's models, or test their calibration."""
    archive = resolve(source)
    with archive.refusals_explained():
        table = decode(archive)
        routed = route(archive, table)
        folded = fold(routed)
        refuse_no_rows(archive, folded.counts.rows)
    return conclude(archive, table.contents, routed.plan, folded, routed.period)
