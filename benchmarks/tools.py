"""What the benchmarks share."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np

import pymc_auxspline as pas

LAST_RELEASE = "37b375a"
QUIET = {"random_seed": 1, "progressbar": False}


class Inline(Executor):
    """Runs each job at once, in this process."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        """Run a job."""
        future: Future = Future()
        future.set_result(function(*args, **kwargs))
        return future


def quick_fit(x: Any, y: Any, family: str | None = None, seed: int = 0, **arguments: Any) -> Any:
    """Fit one series in this process, with no checks. One chain by default."""
    arguments = {"chains": 1, "compute_convergence_checks": False, **arguments}
    fits = pas.fit_many(
        {0: (x, y)},
        *[family] * bool(family),
        executor=Inline(),
        progressbar=False,
        random_seed=seed,
        **arguments,
    )
    for error in fits.errors.values():
        raise error
    return fits[0]


def least_ess(curve: Any) -> float:
    """Return the least bulk ESS over 20 points of a curve's draws."""
    points = np.linspace(0, curve.shape[-1] - 1, 20).astype(int)
    return float(az.ess(curve.isel({curve.dims[-1]: points}).to_dataset(name="f"))["f"].min())


def worst_r_hat(draws: Any) -> float:
    return float(az.rhat(draws.to_dataset(name="f"))["f"].max())


def peak_megabytes() -> float:
    """Return the peak memory of this process since it was started (Linux only)."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def in_new_process(function: Callable[..., Any], *args: Any, env: Any = None) -> Any:
    """Call a function of a benchmark in a new interpreter, and return what it returns."""
    code = (
        f"import json, benchmarks.__main__; from {function.__module__} import {function.__name__} "
        f"as f;print(json.dumps(f(*{args!r})))"
    )
    done = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, env=env)
    return json.loads(done.stdout.splitlines()[-1])


def table(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (
            f"{cell:,.0f}"
            if isinstance(cell, float) and cell >= 100
            else f"{cell:.3g}"
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        )
        print("| " + " | ".join(cells) + " |", flush=True)


def spread(values: Any) -> str:
    """Give a median with the range."""
    median, least, most = (float(f"{value:.3g}") for value in np.quantile(values, [0.5, 0, 1]))
    return f"{median:,g} ({least:,g} to {most:,g})"


@contextlib.contextmanager
def last_release() -> Iterator[dict[str, str]]:
    """Give the environment for a process that imports the last release, from git's history."""
    root = Path(__file__).parent.parent
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", LAST_RELEASE, "pymc_auxspline"]
        archive = subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield {**os.environ, "PYTHONSAFEPATH": "1", "PYTHONPATH": f"{folder}{os.pathsep}{root}"}


def with_error(values: Any) -> str:
    """Give a mean with its standard error."""
    return f"{np.mean(values):.4f} ({np.std(values, ddof=1) / np.sqrt(len(values)):.4f})"
