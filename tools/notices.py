"""`make notices`: list every code in the manual, from its declaration in the source."""

from __future__ import annotations

import re
from pathlib import Path

from savi_spark.support.notices import every_code

TARGET = Path(__file__).parents[1] / "docs" / "notices.md"
_BLOCK = re.compile(r"<!-- (?P<level>warning|note)s -->\n.*?<!-- end -->", re.DOTALL)


def _block(match: re.Match[str]) -> str:
    lines = [f"<!-- {match['level']}s -->", "", "| code | what it means | what settles it |", "|---|---|---|"]
    for code in every_code().values():
        if code.level == match["level"]:
            lines.append(f"| `{code.name}` | {code.meaning} | {code.remedy} |")
    return "\n".join([*lines, "", "<!-- end -->"])


def text() -> str:
    return _BLOCK.sub(_block, TARGET.read_text())


if __name__ == "__main__":
    TARGET.write_text(text())
