"""An expression is parsed, checked, and evaluated on rows of every type, as a column and as a filter."""

from __future__ import annotations

import datetime

import polars as pl

from savi_spark.engines.conditions import fitted
from savi_spark.sources.expressions import parsing
from savi_spark.sources.expressions.checks import ambiguity_warnings
from savi_spark.sources.expressions.evaluation import Evaluation, Expressions, Operand
from savi_spark.sources.expressions.functions import function_names
from savi_spark.sources.expressions.values import TextColumn
from savi_spark.sources.formats.column_types import ReadAs
from savi_spark.sources.formats.text.spellings import POINT, Spelling
from savi_spark.sources.steps.pushdown import simple_conditions
from savi_spark.spec.options import Spec

_DAYS = [datetime.date(2024, 2, 29), datetime.date(9999, 12, 31), None]
_ROWS = pl.DataFrame(
    {
        "i": pl.Series([-128, 7, None], dtype=pl.Int8),
        "n": [2**62, 0, 3],
        "x": [0.5, float("nan"), -9999.0],
        "f": pl.Series([0.1, float("inf"), None], dtype=pl.Float32),
        "b": [True, False, None],
        "s": ["north", "", "Zürich"],
        "w": ["2.5", "T", None],
        "d": _DAYS,
        "t": pl.Series(_DAYS).cast(pl.Datetime("us", "UTC")),
        "l": [[1.0, 2.0], [], None],
        "r": [{"k": 1}, {"k": None}, None],
    }
).to_arrow()
_OPERANDS = {name: Operand(name, [-9999.0]) for name in _ROWS.column_names} | {
    name: Operand(name, (), TextColumn(Spelling(name, ReadAs.OPERAND, Spec()), POINT, ["ymd"], name == "w"))
    for name in "sw"
}
SEEDS = [
    sql.encode()
    for sql in (
        "s = 'north' AND i <= 5 OR NOT b",
        "x / 24 + i * 2 - -f % 3 > 1e-3 IS NOT TRUE",
        "CASE WHEN w = 'T' THEN 0 ELSE w END > 0.2",
        "d BETWEEN DATE '2024-01-01' - INTERVAL 30 DAYS AND '2024-06-01' AND n IN (1, 2)",
        "date_format(date_trunc('month', t), 'yyyy-MM') LIKE '2024%' -- a comment",
        "datediff(d, date_sub(t, 3)) DIV 2 = timestampdiff(HOUR, t, d)",
        "EXTRACT(MONTH FROM d) <=> CAST(x AS DECIMAL(8, 1))::int",
        "if(isnan(x), nvl(i, 0), round(pow(f, 2), 1)) <> greatest(w, 1)",
        "split(s, 'o')[0] || TRIM(BOTH 'n' FROM `s`) RLIKE r'^\\w'",
        "element_at(l, -1) = r.k OR i = ANY([1, 2]) OR t < now()",
        "lpad(s, 3, '0') = repeat(substr(s, 1, 2), 2)",
    )
]
WORDS = [
    *(f"{name}(" for name in function_names()),
    *(" AND ", " OR ", "NOT ", " IS NULL", " IN (", " BETWEEN ", "CASE WHEN ", " THEN ", " ELSE ", " END"),
    *("INTERVAL '1 month'", "TIMESTAMP '", " AS ", "NULL", "SELECT ", " FROM ", " OVER ()", "/*", "*/", "::"),
    *("9223372036854775807", "1e999", "0.1", "'0001-01-01'", "'2024-01-01T00:00+23:59'", ", x", ", s", ", d"),
]


def run(data: bytes) -> object:
    sql = data.decode(errors="replace")
    parsing.parse.cache_clear()
    expressions = Expressions(Spec.of({"filter": sql, "derive": {"z": sql}}), ["z"], filters=True)
    if not set(expressions.operands) <= set(_OPERANDS):
        return None
    operands = {name: _OPERANDS[name] for name in expressions.operands}
    warnings = list(ambiguity_warnings(expressions))
    conditions = fitted(simple_conditions(expressions, limits_times=False), _ROWS.schema)
    # The column comes first, so that a value which is no condition is still evaluated.
    for steps in (expressions.steps[1:], expressions.steps):
        evaluation = Evaluation(steps, operands, ["n"], {"z": "z"}, "marks", expressions.now)
        evaluation.evaluate(_ROWS, is_trial=True)
        table = evaluation(_ROWS)
    return table.schema, warnings, conditions
