"""`make release COMMIT=...`: record what a commit shows to programs, for the tests to hold from then on."""

import contextlib
import datetime
import json
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import polars as pl

import savi_spark as savi
from savi_spark.store.job import Job
from tests.helpers import OPTIONS, START, archive
from tests.released import observe
from tests.store.jobs import Nightly

HERE = Path(__file__).resolve().parent
AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount"}
VECTORS = {"forecasts": {"near": ["u", "u_high"], "far": ["v", "v_high"]}, "outcome": "amount"}
TONIGHT = START + datetime.timedelta(days=110)
# Every method and hypothesis of the release is added to these.
COMPARISONS = {
    "weights and a condition": {"weight": "w", "where": "chosen", "family": ["lead"], "paths": 60},
    "a baseline": {"baseline": "c", "correction": "fwer", "alpha": 0.2, "v_opt": 3},
    "lasting": {"lasting": True, "lag_step": 2, "lag_offset": 1},
    "no correction": {"correction": "none", "classical": True, "time": ["day", "copy"]},
    "references": {"forecasts": ["a"], "reference": ["climatology", "persistence", "k29", "constant"]},
    "stitching": {"boundary": "stitching"},
    "robbins": {"boundary": "robbins"},
    "one-sided winkler": {"score": "winkler", "method": "bernstein"},
    "dominance": {"score": "dominance", "hypothesis": "every_round", "alternative": [0.6, 1.0]},
    "a threshold": VECTORS | {"threshold": 4},
    "a bound": AMOUNTS | {"score": "squared", "bound": 500},
    **{score: {"score": score} for score in ("log", "spherical", "zero_one", "rps", "winkler", "loss")},
    **{score: AMOUNTS | {"score": score} for score in ("squared", "squared:0,60", "pinball:0.9")},
    **{score: VECTORS | {"score": score} for score in ("interval:0.8", "wis:0.3,0.8", "crps")},
}
OTHERS = {
    "calibration": ("calibration", OPTIONS | {"paths": 60}),
    "calibration of quantiles": ("calibration", OPTIONS | VECTORS | {"score": "wis:0.3,0.8"}),
    "counterfactual": (
        "counterfactual",
        {"forecasts": ["a", "b"], "outcome": "y", "by": ["site"], "features": ["w"], "learner": "linear"},
    ),
}
JOBS = {
    "classical": {"classical": True, "reference": ["climatology", "k29"], "issued": "issued", "paths": 40},
    "units": AMOUNTS | {"score": "absolute", "lasting": True},
}


def generated():
    return archive(days=120, sites=("north", None), copies=2, gaps=0.03).with_columns(
        u_high=pl.col("u") + 1, v_high=pl.col("v") + 3, issued=pl.col("day") - pl.duration(days="lead")
    )


def methods_and_hypotheses():
    known = observe.choices()
    return {
        f"{hypothesis} by {method}": {"hypothesis": hypothesis, "method": method}
        for hypothesis in known["hypothesis"]
        for method in known["method"]
    }


def cases():
    for name, options in methods_and_hypotheses().items():
        yield name, "compare", OPTIONS | options | {"paths": 60}
        bound = {"bound": 50} if options["method"] in ("bernstein", "hoeffding") else {}
        yield f"{name}, with units", "compare", OPTIONS | AMOUNTS | options | bound | {"score": "absolute"}
        yield f"{name}, on arrays", "Fold", options | {"lag": 2, "bound": 1, "min_rounds": 20}
    for name, options in COMPARISONS.items():
        yield name, "compare", OPTIONS | options
    for name, (call, options) in OTHERS.items():
        yield name, call, options


def numbers(data):
    """A combination that the release refuses is no promise."""
    found = {}
    for name, call, options in cases():
        case = {"call": call, "options": options}
        try:
            found[name] = case | {"tables": observe.numbers(data, case)}
        except savi.InputError as error:
            print(f"Left out {name!r}: {error}")
    return found


def store(data, recorded, folder):
    """A written result of each kind, and jobs whose next night is still to come."""
    for name in ("weights and a condition", *OTHERS):
        case = recorded[name]
        getattr(savi, case["call"])(data, **case["options"]).write(folder / name)
        case["loaded"] = observe.tables(savi.load(folder / name))
    accepted = {name: own for name, own in methods_and_hypotheses().items() if name in recorded}
    rows = data.filter(copy=0).drop("u_high", "v_high").with_columns(pl.selectors.float().round(2))
    for name, options in (accepted | JOBS).items():
        (own := folder / f"job {name}").mkdir()
        job = Nightly(own, **options)
        job.append(rows.filter(pl.col("day") < TONIGHT))
        rows.filter(pl.col("day") >= TONIGHT).write_parquet(own / "tonight.parquet")
        # `runs` logs the source's path, and a relative one says nothing about this machine.
        with contextlib.chdir(own), mock.patch.object(Job, "path", lambda job, location: location):
            job.run()
    for commit in folder.rglob("_delta_log/*.json"):  # A table's first commit notes its path too.
        commit.write_text(commit.read_text().replace(str(folder), ""))


def record(target):
    data = generated()
    recorded = numbers(data)
    with tempfile.TemporaryDirectory() as folder:
        store(data, recorded, Path(folder))
        target.mkdir(exist_ok=True)
        shutil.make_archive(target / "stored", "zip", folder)
    with zipfile.ZipFile(target / "numbers.zip", "w", zipfile.ZIP_DEFLATED) as out:
        out.writestr("numbers.json", json.dumps(recorded))
        with out.open("archive.parquet", "w") as file:
            data.write_parquet(file)
    sections = (f'"{name}": {_an_entry_a_line(section)}' for name, section in observe.surface().items())
    (target / "surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


def _an_entry_a_line(section):
    if isinstance(section, list):
        return json.dumps(section)
    return "{\n" + ",\n".join(f'  "{name}": {json.dumps(own)}' for name, own in section.items()) + "\n}"


def record_commit(commit):
    """Run `record` with that commit's package ahead of the installed one."""
    root = HERE.parents[1]
    name = subprocess.check_output(["git", "rev-parse", "--short=7", commit], cwd=root, text=True).strip()
    if (HERE / name / "surface.json").exists():
        sys.exit(f"{name} is recorded already, and a record is never made again.")
    with tempfile.TemporaryDirectory() as folder:
        package = subprocess.check_output(["git", "archive", name, "savi_spark"], cwd=root)
        subprocess.run(["tar", "-x"], input=package, cwd=folder, check=True)
        code = f"from tests.released.record import *; record(HERE / {name!r})"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(root)])}
        subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)
    print(f"Recorded {name}. Commit tests/released/{name}.")


if __name__ == "__main__":
    record_commit(sys.argv[1])
