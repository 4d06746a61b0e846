"""Warnings of keys and model names that look the same, and yet are counted apart."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import narwhals as nw

from savi_spark.engines.computing import Engine, Folded
from savi_spark.folding.plan import Plan
from savi_spark.folding.task.schemas import PAIRS
from savi_spark.support.errors import WARNING
from savi_spark.support.lookalikes import caseless, lookalikes, plain


def _warning(column: str, found: Sequence[Sequence[str]], unit: str) -> Iterator[str]:
    if found:
        more = f", and {len(found) - 1:,} more like them" * bool(found[1:])
        yield (
            f"{WARNING} column {column!r} has {' and '.join(map(ascii, found[0]))}{more}. They differ only "
            f"in spaces, case or Unicode form, and count as different {unit}. If they are one, give them one "
            "spelling."
        )


def lookalike_warnings(engine: Engine, plan: Plan, folded: Folded, models: Sequence[str]) -> Iterator[str]:
    """`models` are those of a long table."""
    yield from _warning(str(plan.spec.model), lookalikes(models, caseless), "models")
    for key, column in zip(plan.canonical.keys.names, plan.spec.by, strict=True):
        marked = (own.partition(" ") for own in folded.counts.odd_keys)
        if odd := [text for name, _, text in marked if name == key]:
            twins = folded.tables[PAIRS].select(key).filter(nw.col(key).is_in(list(map(plain, odd)))).unique()
            yield from _warning(
                column, lookalikes([*odd, *engine.collect(twins)[0].to_pylist()], plain), "groups"
            )
