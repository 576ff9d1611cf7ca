import os
import subprocess
import sys
import textwrap
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

from benchmarks import real_data

ROOT = Path(__file__).parent.parent


def sample(draws=500, **arguments):
    defaults = {"tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(draws, **{**defaults, "compute_convergence_checks": False, **arguments})


def some_slow(names, *quick):
    """Parameters that run with the slow tests, but for a few."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def wiggle(n=80, seed=0, noise=0.2):
    """Simulated, unsorted x; y; and the curve."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    return x, rng.normal(np.sin(6 * x), noise), np.sin(6 * x)


def ess(draws):
    """Effective draws for the mean of an array (chains, draws, ...)."""
    draws = np.asarray(draws, float)
    data = xr.Dataset({"v": (("chain", "draw", "i"), draws.reshape(*draws.shape[:2], -1))})
    with np.errstate(all="ignore"):
        found = az.ess(data, method="mean")["v"].values.reshape(draws.shape[2:])
    return np.nan_to_num(found, nan=draws.shape[0] * draws.shape[1])


def mean_and_error(draws):
    draws = np.asarray(draws, float)
    return draws.mean((0, 1)), draws.std((0, 1)) / np.sqrt(ess(draws))


def assert_same_mean(first, second):
    """4.5 standard errors: one false alarm in 150,000 comparisons."""
    (a, error_a), (b, error_b) = mean_and_error(first), mean_and_error(second)
    assert (np.abs(a - b) <= 4.5 * np.hypot(error_a, error_b)).all(), (a, b)


def assert_covers(draws, truth, sds=4.0):
    draws = np.asarray(draws)
    assert (np.abs(draws.mean((0, 1)) - truth) < sds * draws.std((0, 1))).all()


def real(name):
    data = real_data.read(name)
    if data is None:
        pytest.skip(f"AUXSPLINE_DATA does not name a folder that holds {name}.csv")
    return data


def run_python(code, folder, **env):
    """Run a script in a new interpreter, and return what it printed."""
    script = Path(folder) / "script.py"
    script.write_text(textwrap.dedent(code))
    env = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", **env}
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout + done.stderr
