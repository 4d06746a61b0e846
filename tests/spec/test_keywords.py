import inspect
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import savi_spark as savi
from savi_spark.spec.keywords import JobKeywords
from tests.released import observe
from tools import keywords

ROOT = Path(__file__).parents[2]
PROGRAM = """import savi_spark as savi
savi.compare(1, forecasts={"a": ["p", "q"]}, by="site", lag=2, paths=True, score=savi.scores.Log())
savi.run("job.toml", rebuild=True, settle=3, method="range", engine="spark")
savi.compare(1, alpah=0.1)
savi.compare(1, method="rnage")
savi.calibration(1, baseline="a")
savi.counterfactual(1, folds="five")
savi.run("job.toml", setle=3)
"""


def test_the_types_follow_the_options():
    assert keywords.TARGET.read_text() == keywords.text(), "Run `make keywords`."
    assert sorted(JobKeywords.__annotations__) == sorted(
        [*observe.job_keys(), "compare", "calibration", "features"]
    )


def test_a_notebook_is_offered_every_option():
    assert {item.name for item in fields(keywords.Spec)} < set(inspect.signature(savi.compare).parameters)
    assert "baseline" not in inspect.signature(savi.calibration).parameters


def test_mypy_passes_right_keywords_and_catches_wrong_ones():
    command = [sys.executable, "-m", "mypy", "--config-file=", "--follow-imports=silent", "-c", PROGRAM]
    cache = ["--no-site-packages", "--cache-dir", ROOT / ".mypy_cache/keywords"]
    lines = subprocess.run([*command, *cache], cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    assert [int(line.split(":")[1]) for line in lines if ": error:" in line] == [4, 5, 6, 7, 8], lines
