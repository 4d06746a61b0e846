"""`make release COMMIT=...`: record what a commit shows to programs, for the tests to hold from then on."""

import contextlib
import datetime
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import polars as pl

import savi_spark as savi
from savi_spark.nightly.job import Job
from savi_spark.support import locations
from tests.helpers import OPTIONS, START, archive
from tests.nightly.jobs import Nightly
from tests.released import observe

HERE = Path(__file__).resolve().parent
AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount"}
VECTORS = {"forecasts": {"near": ["u", "u_high"], "far": ["v", "v_high"]}, "outcome": "amount"}
TONIGHT = START + datetime.timedelta(days=110)
ODD = "odd=CASE WHEN day = '2024-02-02' AND copy = 0 AND lead = 1 THEN 1.5 ELSE b END"
CHAMPION = {"champion": "b", "patience": 5, "reference": ["blend"]}
GUARDED = AMOUNTS | {"score": "squared", "method": "long_run", "min_rounds": 20, "tuned_for": 120}
ISSUED = {"lag": None, "issued": "issued"}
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
    **{score: VECTORS | {"score": score} for score in ("interval:0.8", "wis:0.3,0.8", "crps", "crps:fair")},
    **{score: AMOUNTS | {"score": score} for score in ("mae", "mse", "rmse", "mape", "smape")},
    "a running mase": AMOUNTS | {"score": "mase:7", "by": ["site", "lead", "copy"]},
    "mase by a column": AMOUNTS | {"score": "mase:scale", "derive": ["scale=lead + 1"]},
    "skill and a margin": {"skill": True, "margin": 0.05, "method": "adaptive", "strict": True},
    "a lasting margin": {"margin": 0.05, "lasting": True},
    "tuned_for": {"method": "long_run", "tuned_for": 120, "min_rounds": 20},
    "a filter": {"filter": "copy = 0 OR site = 'north'"},
    "derived columns": {"derive": ["far=lead > 1", "mean=(a + b) / 2"], "by": ["far"], "lag": 3}
    | {"forecasts": ["a", "mean"]},
    "since and until": {"since": "2024-01-10", "until": "2024-03-31"},
    "a window": {"window": "30d"},
    "bad rows": {"forecasts": ["a", "odd"], "derive": [ODD], "bad_rows": "skip"},
    "odds": {"forecasts": ["p", "q"], "derive": ["p=1 / (0.1 + a / 2)", "q=1 / (0.1 + b / 2)"]}
    | {"odds": "decimal"},
    "each": {"each": "number=lead+copy", "by": ["site"], "lag": 3},
    "regions": {"regions": ["global", "chosen"]},
    "a champion": CHAMPION,
    "a champion with units": AMOUNTS | {"score": "absolute", "champion": "v", "patience": 5},
    "a blend": {"reference": ["blend"], "champion": "blend"},
    "the guard": GUARDED,
    "a lasting guard": GUARDED | {"lasting": True, "margin": 0.1},
    "lags from issue times": ISSUED,
    "angles": AMOUNTS | {"score": "angle"},
}
# These take the archive in one of the shapes that `observe` makes of it.
BY_KEYS = {"outcome": "y", "time": "day", "by": ["site", "lead"], "lag": "lead", "ids": ["copy"]}
GRIDS = {"variables": ["2m_temperature"], "by": ["prediction_timedelta"], "score": "absolute"}
SHAPED = {
    "long": BY_KEYS | {"model": "model", "value": "value", "on": ["day", "site", "lead", "copy"]},
    "by model": BY_KEYS,
    "backtest": {"layout": "nixtla", "lag": 3},
    "grids": GRIDS | {"regions": ["global", "northern"], "weight": "cos_lat", "reference": ["persistence"]},
    "stations": GRIDS | {"by": ["station", "prediction_timedelta"], "interpolate": "bilinear"},
    "totals": GRIDS | {"totals": "since_start", "accumulate": "24h"},
    "mmf": {"layout": "mmf"},
    "inference": {"layout": "inference", "model": "model", "value": "value", "outcome": "y"}
    | {"ids": ["request"], "time": "day"},
    "several values": BY_KEYS
    | {"model": "model", "value": "low+high", "outcome": "amount", "score": "wis:0.3,0.8"},
}
ABSTAINING = {"forecasts": ["a", "b"], "outcome": "y", "by": ["site"], "features": ["w"]}
OTHERS = {
    "calibration": ("calibration", OPTIONS | {"paths": 60}),
    "calibration of quantiles": ("calibration", OPTIONS | VECTORS | {"score": "wis:0.3,0.8"}),
    "calibration by features": ("calibration", OPTIONS | {"features": ["w", "chosen"]}),
    "calibration of ensembles": ("calibration", OPTIONS | VECTORS | {"score": "crps"}),
    "counterfactual": ("counterfactual", ABSTAINING | {"learner": "linear"}),
    "counterfactual, tuned": ("counterfactual", ABSTAINING | {"learner": "tuned"}),
}
JOBS = {
    "classical": {"classical": True, "reference": ["climatology", "k29"], "issued": "issued", "paths": 40},
    "units": AMOUNTS | {"score": "absolute", "lasting": True},
    "chosen rows": {"filter": "w > 0", "forecasts": ["a", "odd"], "derive": [ODD], "bad_rows": "skip"},
    "a lasting margin": {"method": "adaptive", "margin": 0.05, "lasting": True, "skill": True},
    "a champion": CHAMPION,
    "the guard": GUARDED,
    "issue times": ISSUED,
}
# For jobs of other kinds: what follows the shared keys in the job file.
KINDS = {
    "sections": '[compare.by_site]\nby = ["site"]\nlag = 3\n[compare.lately]\nwindow = "7d"\n',
    "window": 'window = "60d"\n',
    "calibration": '[calibration.honest]\nfeatures = ["w", "chosen"]\n',
}
GRID_JOB = """\
source = "analysis"
output = "out"
settle = 3
forecasts_from = { neural = "neural", physics = "physics" }
variables = ["2m_temperature"]
by = ["prediction_timedelta"]
regions = ["global", "northern"]
score = "absolute"
"""
STATION_JOB = """\
source = "source"
output = "out"
settle = 8
forecasts_from = { neural = "neural", physics = "physics" }
variables = ["2m_temperature"]
by = ["station", "prediction_timedelta"]
interpolate = "bilinear"
score = "absolute"
"""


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
    yield "a detector", "Detector", {"patience": 5}
    for name, options in COMPARISONS.items():
        yield name, "compare", OPTIONS | options
    for name, (call, options) in OTHERS.items():
        yield name, call, options


def numbers(data):
    """A combination that the release refuses is no promise."""
    found = {}
    every = {name: {"call": call, "options": options} for name, call, options in cases()}
    every |= {shape: {"call": "compare", "options": own, "shape": shape} for shape, own in SHAPED.items()}
    for name, case in every.items():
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
    for name, options in (accepted | JOBS).items():
        first_night(job_on_a_table(data, folder / f"job {name}", options).parent)


def job_on_a_table(data, folder, options):
    """Write the source and tonight's rows. Returns the job file."""
    folder.mkdir()
    rows = data.filter(copy=0).drop("u_high", "v_high").with_columns(pl.selectors.float().round(2))
    job = Nightly(folder, **options)
    job.append(rows.filter(pl.col("day") < TONIGHT))
    rows.filter(pl.col("day") >= TONIGHT).write_parquet(folder / "tonight.parquet")
    return job.file()


def job_on_grids(folder):
    for name, dataset in observe.weather(32).items():
        for place, first, last in ((folder, 0, 20), (folder, 20, 30), (folder / "tonight", 30, 32)):
            (place / name).mkdir(parents=True, exist_ok=True)
            some = dataset[["2m_temperature"]].isel(time=slice(first, last))
            some.to_netcdf(place / name / f"{first}.nc")
    observe.date_grids(folder)
    (folder / "job.toml").write_text(GRID_JOB)


def with_rows_held_back(folder, rows, is_tonight):
    rows.filter(~is_tonight).write_delta(folder / "source")
    rows.filter(is_tonight).write_parquet(folder / "tonight.parquet")


def job_on_stations(folder):
    """The forecasts are all there, and the last days' observations are still to come."""
    stores = observe.weather(32)
    observed = observe.stations(stores.pop("analysis"))
    for name, dataset in stores.items():
        (folder / name).mkdir(parents=True)
        dataset[["2m_temperature"]].to_netcdf(folder / name / "all.nc")
    observe.date_grids(folder)
    with_rows_held_back(folder, observed, pl.col("time").rank("dense") > 28)
    (folder / "job.toml").write_text(STATION_JOB)


def job_on_a_backtest(data, folder):
    folder.mkdir()
    rows, _ = observe.SHAPES["mmf"](data)
    with_rows_held_back(folder, rows, pl.col("backtest_window_start_date") >= TONIGHT)
    (folder / "job.toml").write_text('source = "source"\noutput = "out"\nlayout = "mmf"\n')


def first_night(folder):
    """A job stores its source's path, so paths are kept relative, and say nothing about this machine."""
    remove_paths(folder)  # Before the job takes a digest of the source's commit.
    relative = mock.Mock(wraps=os, environ=os.environ)
    relative.path.abspath = lambda path: path
    with (
        contextlib.chdir(folder),
        mock.patch.object(Job, "path", lambda job, location: location),
        mock.patch.object(locations, "os", relative),
    ):
        savi.run("job.toml")


def store_kinds(data, folder):
    """A job of each other kind, with its tables before and after the night that is still to come."""
    for name, text in KINDS.items():
        file = job_on_a_table(data, folder / name, {})
        file.write_text(file.read_text() + text)
    for name, options in {"champion": CHAMPION, "guard": GUARDED, "issue times": ISSUED}.items():
        job_on_a_table(data, folder / name, options)
    job_on_grids(folder / "grid")
    job_on_stations(folder / "stations")
    job_on_a_backtest(data, folder / "mmf")
    for own in sorted(folder.iterdir()):
        first_night(own)
        tables = {"before": observe.outputs(own / "out")}
        with tempfile.TemporaryDirectory() as place:
            copy = shutil.copytree(own, Path(place) / "job")
            observe.add_tonight(copy)
            tables["reasons"] = observe.reasons(savi.run(copy / "job.toml"))
            tables["after"] = observe.outputs(copy / "out")
        (own / "tables.json").write_text(json.dumps(tables))


def remove_paths(folder):
    """A table's first commit notes its path."""
    for commit in folder.rglob("_delta_log/*.json"):
        commit.write_text(re.sub(r'file:/[^"\\]*', "", commit.read_text()))


@contextlib.contextmanager
def zipped(path):
    """A temporary folder, whose contents become a zip file."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
        remove_paths(Path(folder))
        shutil.make_archive(path, "zip", folder)


def record(target):
    data = generated()
    recorded = numbers(data)
    target.mkdir(exist_ok=True)
    with zipped(target / "stored") as folder:
        store(data, recorded, folder)
    with zipped(target / "kinds") as folder:
        store_kinds(data, folder)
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
