"""These helpers start a job from a table, answer its questions and run it."""

import datetime
import re
import tomllib

import polars as pl

import savi_spark as savi
from tests.helpers import savi_command, stored


def days(count, start=datetime.date(2022, 1, 1), step=1):
    return pl.Series([start + datetime.timedelta(days=step * index) for index in range(count)])


def started(source, folder, *flags):
    """Give the keys that `savi init` writes, and the file."""
    done = savi_command("init", source, *flags)
    assert done.status == 0, done.err
    (folder / "job.toml").write_text(done.out)
    unexplained = ("#", "source", "output", "open.")
    lines = [line for line in done.out.splitlines() if line and not line.startswith(unexplained)]
    assert flags or all("# guess: " in line for line in lines)
    return tomllib.loads(done.out), folder / "job.toml"


def keys_for(rows, folder, *flags):
    pl.DataFrame(rows).write_csv(folder / "rows.csv")
    return started(folder / "rows.csv", folder, *flags)[0]


def take_examples(folder):
    """Answer each question with the example that stands under it."""
    job = folder / "job.toml"
    job.write_text(re.sub(r"(?m)^(open\..*\n)# ", r"\1", job.read_text()))


def comparisons(folder, **keys):
    savi.run(folder / "job.toml", **keys)
    return stored(folder / "savi-results", "comparisons")
