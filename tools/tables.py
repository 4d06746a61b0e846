"""`make tables`: copy the comments on tables and columns into the manual, between the marks that it has."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from savi_spark.store.comments import OF_EVERY_KIND, OF_KIND, Description, spelled_out

TARGET = Path(__file__).parents[1] / "docs" / "tables.md"
# A block's first line names a kind of result, and some of its tables.
BLOCK = re.compile(r"<!-- (?P<kind>\w+): (?P<tables>[\w ]+) -->\n.*?<!-- end -->", re.DOTALL)
_SNAKE_CASE = re.compile(r"(?<![\w'])[a-z]+(?:_[a-z]+)+")


def _with_code(comment: str) -> str:
    return _SNAKE_CASE.sub(r"`\g<0>`", comment)


def _lines(name: str, description: Description) -> Iterator[str]:
    yield from (f"**`{name}`.** {_with_code(description.table)}", "", "| column | meaning |", "|---|---|")
    for pattern, comment in description.columns.items():
        column, meaning = next(iter(spelled_out(pattern, comment).items()))
        yield f"| `{column}` | {_with_code(meaning)} |"
    yield ""


def _block(match: re.Match[str]) -> str:
    descriptions = OF_EVERY_KIND | OF_KIND[match["kind"]]
    tables = [line for name in match["tables"].split() for line in _lines(name, descriptions[name])]
    return "\n".join([match[0].splitlines()[0], "", *tables, "<!-- end -->"])


def text() -> str:
    return BLOCK.sub(_block, TARGET.read_text())


if __name__ == "__main__":
    TARGET.write_text(text())
