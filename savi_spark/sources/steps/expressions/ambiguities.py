"""A few spellings mean one thing here and another in Spark. They keep our meaning, and get a warning."""

from __future__ import annotations

from collections.abc import Iterator

from savi_spark.sources.steps.expressions.tree import NULL, Call, ColumnName, Constant, Node, nodes_in

_WEEKDAY = "Write weekday(x), which counts from 0 on Monday in both"
_ABOUT_NULLS = ("isnull", "isnotnull", "coalesce", "ifnull", "nvl", "nvl2", "<=>", "is distinct from")
_COMPARING = ("=", "<>", "<=>", "in", "like", "ilike", "rlike")


def ambiguities(tree: Node) -> Iterator[str]:
    """Say of each such spelling what it means here, what in Spark, and how to write it plainly."""
    return iter(dict.fromkeys(filter(None, map(_ambiguity, nodes_in(tree)))))


def _ambiguity(node: Node) -> str | None:
    match node:
        case Call("dayofweek"):
            return f"dayofweek counts from 0 on Sunday here, and from 1 in Spark. {_WEEKDAY}."
        case Call("date_part" | "datepart", (Constant(text=str(part)), _)) if part.lower() in (
            "dow",
            "dayofweek",
        ):
            return f"{part.upper()} counts from 0 on Sunday here, and from 1 in Spark. {_WEEKDAY}."
        case Call("round", (_,) | (_, Constant())) if not _is_negative(node.arguments[-1]):
            return (
                "round takes a half to the even number here, and away from 0 in Spark. Write bround(x) for "
                "the first, or sign(x) * floor(abs(x) + 0.5) for the second."
            )
        case Call("log", (_, _)):
            return "log takes the base last here, and first in Spark. Write ln(x) / ln(base)."
        case Call("concat"):
            return (
                "concat passes over a null here, and gives null in Spark. Write concat_ws('', a, b) for the "
                "first, or a || b for the second."
            )
        case Call("substr" | "substring", (_, Constant(sql=start), *_)) if start == "0" or start[0] == "-":
            return (
                f"{node.name} from {start} starts before the text here. Spark starts at the first letter for "
                "0, and counts from the end below that. Write left(x, n) or right(x, n)."
            )
        case Call("[]"):
            return "x[1] is the first item here, and the second in Spark. Write element_at(x, 1)."
        case Call("regexp_replace", (_, _, _)):
            return (
                "regexp_replace changes the first match here, and every match in Spark. Add 'g' as a fourth "
                "argument for every match, or '' for the first."
            )
        case Call("regexp_extract", (_, _)):
            return "regexp_extract gives the whole match here, and group 1 in Spark. Add the group's number."
        case Call("ltrim" | "rtrim", (_, _)):
            return (
                f"{node.name} takes the text first here, and last in Spark. Write TRIM(LEADING 'x' FROM s)."
            )
        case Call(name, (ColumnName(), *others)) if name in _COMPARING:
            return next(map(_double_quotes, filter(_is_double_quoted_word, others)), None)
        case Constant(text=str(text), is_raw=False) if "\\" in text:
            return "a backslash is plain here, and an escape in Spark. Write r'\\d', which is raw in both."
    return None


def _is_negative(node: Node) -> bool:
    return isinstance(node, Constant) and node.sql.startswith("-")


def _is_double_quoted_word(node: Node) -> bool:
    return isinstance(node, ColumnName) and node.is_double_quoted and node.name.isidentifier()


def _double_quotes(node: Node) -> str:
    assert isinstance(node, ColumnName)
    return f"\"{node.name}\" is a column here, and text in Spark. Write `{node.name}` or '{node.name}'."


def _is_filler(node: Node) -> bool:
    return isinstance(node, Constant) and node != NULL


def fills_in_nulls(tree: Node) -> bool:
    """Tell whether an ELSE takes in the rows with a null, in an expression that never asks about nulls."""
    calls = [node for node in nodes_in(tree) if isinstance(node, Call)]
    has_else = any(call.name in ("case", "if", "iff") and _is_filler(call.arguments[-1]) for call in calls)
    return has_else and not any(call.name in _ABOUT_NULLS for call in calls)
