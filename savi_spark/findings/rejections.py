"""How many rows may be skipped for bad values, and what is said of them."""

from __future__ import annotations

import narwhals as nw

from savi_spark.engines.computing import Engine, Folded
from savi_spark.folding.columns import cells, spelled
from savi_spark.folding.plan import Plan
from savi_spark.folding.task.schemas import REJECTED
from savi_spark.support.errors import InputError, counted

_MOST = 0.01


def rejection_notes(engine: Engine, plan: Plan, folded: Folded) -> list[str]:
    """Raises if there are too many."""
    if (rejected := folded.tables.get(REJECTED)) is None:
        return []
    if not (count := engine.collect(rejected.select(nw.len()))[0][0].as_py()):
        return []
    labels = plan.canonical.labels
    earliest = engine.collect(
        rejected.sort(*plan.canonical.times.names, *plan.canonical.keys.names, nulls_last=True).head(1)
    )
    first = {name: cells(earliest[name])[0] for name in earliest.column_names}
    place = ", ".join(f"{label}={spelled(first[name])}" for name, label in labels.items())
    example = f"The first is at {place}, where {first['bad_column']!r} is {first['problem']}."
    if count > _MOST * folded.counts.rows:
        raise InputError(
            f"{count:,} of {counted(folded.counts.rows, 'row')} have bad values, and --bad-rows skip passes "
            f"over at most {_MOST:.0%}. {example}\nCorrect them, or name a code for a missing value with "
            "--missing."
        )
    return [f"{counted(count, 'row')} with bad values skipped, and listed in `rejected`. {example}"]
