"""`make cluster`: spark-submit on a standalone cluster of two workers, with the built wheel. Linux only."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pyspark
import pytest

import savi_spark as savi
from savi_spark.engines.spark.session import DELTA_SETTINGS
from tests.deployment.check_install import ROOT, built_wheel
from tests.helpers import AIRPORTS, assert_airports, assert_same, flags, free_port, serving, stored

HOME = Path(pyspark.__file__).parent


@pytest.fixture(scope="module")
def submit(spark, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--target",
            folder / "site",
            built_wheel(folder),
        ],
        check=True,
    )
    environment = {
        "SPARK_HOME": str(HOME),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": str(folder / "site"),
    }
    environment["SPARK_SCALA_VERSION"] = "2.13"
    master = f"spark://127.0.0.1:{port}"

    def daemon(kind, own_port, *more):
        command = [
            HOME / "bin/spark-class",
            f"org.apache.spark.deploy.{kind}",
            "--host",
            "127.0.0.1",
            "--port",
            str(own_port),
        ]
        return serving([*command, "--webui-port", str(free_port()), *more], own_port, **environment)

    def start(*arguments):
        settings = DELTA_SETTINGS | {
            "spark.jars": spark.conf.get("spark.jars"),
            "spark.driver.host": "127.0.0.1",
            "spark.ui.enabled": "false",
        }
        settings |= {
            "spark.log.level": "INFO",
            "spark.sql.files.maxPartitionBytes": "8m",
            "spark.databricks.delta.snapshotPartitions": 1,
        }
        settings["spark.executorEnv.PYTHONPATH"] = folder / "site"
        command = [
            HOME / "bin/spark-submit",
            "--master",
            master,
            *(f"--conf={key}={value}" for key, value in settings.items()),
        ]
        variables = {
            key: value for key, value in os.environ.items() if not key.startswith("PYSPARK")
        } | environment
        command += [ROOT / "jobs/spark_submit.py", *arguments]
        return subprocess.Popen(
            command, cwd=folder, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    with contextlib.ExitStack() as running:
        running.enter_context(daemon("master.Master", port))
        for index in range(2):
            running.enter_context(
                daemon(
                    "worker.Worker", free_port(), "-c", "1", "-m", "2g", "-d", folder / f"work{index}", master
                )
            )
        yield start, folder
        assert list((folder / "site").rglob("*fold_average*.nbi")), "the fold did not run from the wheel"


def test_the_airports(submit, reference, tmp_path):
    job = submit[0](
        "compare", reference / "data/airports.csv", *flags(AIRPORTS), "--output", tmp_path / "out"
    )
    log = job.communicate()[0]
    assert job.returncode == 0, log[-3000:]
    assert_airports(stored(tmp_path / "out", "comparisons"), reference)


def executor_process(folder, number):
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (
                f"--executor-id\0{number}\0" in (process / "cmdline").read_text()
                and folder in (process / "cwd").resolve().parents
            ):
                return int(process.name)
    raise LookupError(number)


def test_killing_an_executor_changes_no_result(submit, tmp_path):
    options = {
        "forecasts": ["physics", "neural"],
        "outcome": "rain",
        "time": "date",
        "by": ["lat", "lon", "lead"],
        "lag": "lead",
    }
    data = savi.datasets.weather_grid(days=3000).sample(fraction=1, shuffle=True, seed=0)
    data.write_parquet(tmp_path / "in.parquet", row_group_size=200_000)
    job, log, killed = (
        submit[0]("compare", tmp_path / "in.parquet", *flags(options), "--output", tmp_path / "out"),
        [],
        False,
    )
    for line in job.stdout:
        log.append(line)
        # Part of the way through the shuffle, so that finished work is lost with the executor.
        if not killed and (done := re.search(r"Finished task .*\(executor (\d+)\) \(5/\d+\)", line)):
            os.kill(executor_process(submit[1], done[1]), signal.SIGKILL)
            killed = True
    assert job.wait() == 0, "".join(log[-40:])
    assert any("Lost executor" in line for line in log)
    expected = savi.compare(data, **options)
    for name in ("comparisons", "overall", "model_sets"):
        assert_same(stored(tmp_path / "out", name), getattr(expected, name))
