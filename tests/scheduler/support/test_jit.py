"""The cache of compiled kernels, in a copy of the package that can be edited."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from cofair import scheduler
from cofair.scheduler.support import jit

KERNEL = """
from .support.jit import Kernel
from .support.tolerance import TOLERANCE

@Kernel
def tolerance():
    return TOLERANCE
"""
RUN = """
import sys
from copied import probe
from copied.support import jit
print(probe.tolerance._cached, "numba" in sys.modules)
with jit.eagerly():
    print(probe.tolerance.sized(1)(), len(probe.tolerance._ready.stats.cache_hits))
import numba
print(repr(numba.config.CACHE_DIR))
"""


def test_a_kernel_comes_from_the_cache_until_a_constant_that_it_imports_changes(tmp_path):
    copy = tmp_path / "copied"
    shutil.copytree(Path(scheduler.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "probe.py").write_text(KERNEL)
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run():
        return subprocess.check_output(
            [sys.executable, "-c", RUN], cwd=tmp_path, env=environment, text=True
        ).split()

    assert run() == ["False", "False", "1e-09", "0", "''"]
    assert run() == ["True", "False", "1e-09", "1", "''"]
    ties = copy / "support" / "tolerance.py"
    ties.write_text(ties.read_text().replace("TOLERANCE = 1e-9", "TOLERANCE = 0.25"))
    assert run() == ["False", "False", "0.25", "0", "''"]


def test_a_large_job_leaves_no_busy_kernel_to_be_interpreted_every_time(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(jit, "_dispatcher", lambda function: function)

    def job(main_work):
        """Whether each of four kernels is compiled in a new process."""
        monkeypatch.setattr(jit, "_process", jit._Process())
        kernels = [jit.Kernel(function) for function in (min, max, abs, round)]
        for kernel, work in zip(kernels, (600_000, main_work, 200_000, 10), strict=True):
            kernel.sized(work)(*([1, 2] if kernel.interpreted in (min, max) else [1]))
        return [kernel.ready for kernel in kernels]

    assert job(10) == job(10) == [False] * 4
    assert job(10**7) == [False, True, True, False]
    assert job(10**7) == [True, True, True, False]
