"""Runs the examples on a page of the manual, in this process and in the order of the page.

| a block marked | is |
|---|---|
| `sh` | run: `savi`, `python -c`, `cat`, `head -N` and `echo`, each with `> FILE` or `>> FILE` |
| `python` | run, with the names of the page's earlier blocks |
| `toml`, with a first line such as `# job.toml` | saved under that name |
| `text` | all that the block before it prints on a terminal |
| in any other way, such as `python fragment`, or not at all | passed over |

In `text`, a line of `...` stands for any lines, and `...` within a line for any part of it. A warning
must be shown, and so must a refusal, from its first line on.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path
from typing import NamedTuple

from savi_spark.cli import execute

PROGRESS = re.compile(r"\r\x1b\[K(\[\d+ s\] [^\r\n]*)?")


class Block(NamedTuple):
    mark: str
    body: str


class Terminal(io.StringIO):
    def isatty(self):
        return True


def blocks_of(page):
    return [Block(*found) for found in re.findall(r"(?ms)^```([^\n]*)\n(.*?)^```$", page)]


def shows_output(page):
    return any(block.mark == "text" for block in blocks_of(page))


def is_shown(printed, shown):
    """Say whether `shown` is `printed` but for its cuts. Spaces at the ends of lines do not count."""
    pattern = ""
    for line in shown.splitlines():
        if line.strip() == "...":
            pattern += r"(?:(?!Warning).*\n)*?"
        else:
            pattern += ".*".join(map(re.escape, line.rstrip().split("..."))) + r"\n"
    return bool(re.fullmatch(pattern, "".join(f"{line.rstrip()}\n" for line in printed.splitlines())))


def run_command(words):
    """Run one command, and give its exit status."""
    match words:
        case [*command, ">" | ">>" as arrow, path]:
            with open(path, "w" if arrow == ">" else "a") as file, contextlib.redirect_stdout(file):
                return run_command(command)
        case ["savi", *arguments]:
            return execute(arguments)
        case ["python", "-c", code]:
            exec(code, {})
        case ["cat", path]:
            print(Path(path).read_text(), end="")
        case ["head", count, path]:
            print(*Path(path).read_text().splitlines()[: int(count.lstrip("-"))], sep="\n")
        case ["echo", *text]:
            print(*text)
        case _:
            raise AssertionError(f"{shlex.join(words)} cannot be run here. Leave its block unmarked.")
    return 0


def run_block(block, names):
    """Run a block, and give what it printed and the exit status of the command that ended it."""
    terminal, status = Terminal(), 0
    with contextlib.redirect_stdout(terminal), contextlib.redirect_stderr(terminal):
        if block.mark == "python":
            exec(block.body, names)
        elif block.mark == "toml" and (named := re.match(r"# (\S+\.toml)\n", block.body)):
            Path(named[1]).write_text(block.body)
        elif block.mark == "sh":
            for line in block.body.replace("\\\n", "").splitlines():
                if (words := shlex.split(line, comments=True)) and (status := run_command(words)):
                    break
    return PROGRESS.sub("", terminal.getvalue()), status


def check_page(page):
    """Run a page in the current folder, and hold it to the output that it shows."""
    blocks, names = blocks_of(page), {}
    assert blocks[0].mark != "text", "An output comes before any command."
    for block, following in zip(blocks, [*blocks[1:], Block("", "")], strict=True):
        printed, status = run_block(block, names)
        shown = following.body if following.mark == "text" else "..."
        assert is_shown(printed, shown), f"{block.body}\nprints:\n{printed}\nThe page shows:\n{shown}"
        if following.mark == "text":
            assert printed and shown.replace("...", "").strip(), f"{block.body}\nshows nothing."
        if status:
            assert not shown.startswith("..."), f"{block.body}\nis refused, which the page hides:\n{printed}"
