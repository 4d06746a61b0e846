import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import savi_spark as savi

pytestmark = pytest.mark.slow

CALLED = "from savi_spark.support.compiling import jit\n@jit\ndef called(): return {}\n"
CALLER = """
from savi_spark.stats._called import called
from savi_spark.support.compiling import jit
@jit
def caller(): return called()
"""


def test_a_cached_kernel_follows_a_change_to_one_in_another_file(tmp_path):
    package = tmp_path / "savi_spark"
    shutil.copytree(Path(savi.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "stats/_caller.py").write_text(CALLER)

    def result_and_cache_hits():
        code = "from savi_spark.stats._caller import caller; print(caller(), len(caller.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment).split()

    (package / "stats/_called.py").write_text(CALLED.format(1))
    assert result_and_cache_hits() == [b"1", b"0"]
    assert result_and_cache_hits() == [b"1", b"1"]
    (package / "stats/_called.py").write_text(CALLED.format(22))
    assert result_and_cache_hits() == [b"22", b"0"]


def test_kernels_compile_where_no_cache_can_be_written():
    code = (
        "import numba.core.caching as caching; caching.CacheImpl._locator_classes = [];"
        "from savi_spark import stats; print(stats.normal_log_mixture(0, 0, 1).round(9))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ).stdout
        == "0.0\n"
    )
