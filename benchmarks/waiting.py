"""The time to import the package, and to compile its kernels."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from numba.core import event

import pymc_auxspline as pas
from benchmarks import tools
from benchmarks.signals import simulate

_IMPORTS = """
import time
start = time.perf_counter()
import pymc
middle = time.perf_counter()
import pymc_auxspline
print((time.perf_counter() - middle) / (middle - start))
"""


def measure() -> list[float]:
    """Return the seconds of a normal and then a Poisson fit, and the kernels that they compiled."""
    seconds = []
    with event.install_recorder("numba:compile") as recorder:
        for name, family in (("2", "normal"), ("poisson", "poisson")):
            began = time.perf_counter()
            pas.fit(*simulate(name, 200, 0)[:2], family, progressbar=False)
            seconds.append(time.perf_counter() - began)
    modules = [
        item.data["dispatcher"].py_func.__module__ for _, item in recorder.buffer if item.is_start
    ]
    return [*seconds, sum(str(module).startswith("pymc_auxspline.") for module in modules)]


def run() -> None:
    shares = [float(subprocess.check_output([sys.executable, "-c", _IMPORTS])) for _ in range(5)]
    rows = []
    with tools.last_release() as last:
        for version, env in (("", os.environ), (f", {tools.LAST_RELEASE}", last)):
            with tempfile.TemporaryDirectory() as cache:
                env = {
                    **env,
                    "NUMBA_CACHE_DIR": cache,
                    "PYTENSOR_FLAGS": f"base_compiledir={cache}",
                }
                for name in ("empty caches", "next process"):
                    rows.append([name + version, *tools.in_new_process(measure, env=env)])
    tools.table(
        "Seconds for a first fit",
        ["", "normal", "then Poisson", "functions of ours compiled"],
        rows,
    )
    print(f"\nImporting the package adds {np.median(shares):.0%} to importing PyMC.")
