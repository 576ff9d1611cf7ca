"""The cost of a draw as n grows, with eight knots and `record=False`."""

import time
from typing import Any

import numpy as np

import pymc_auxspline as pas
from benchmarks import tools
from benchmarks.signals import simulate

CASES = [("2", "normal", 1_000, 1_000_000), ("poisson", "poisson", 10_000, 100_000)]
# One timing lasts under a second, and two of the same work can differ by half.
RUNS = 5


def measure(name: str, family: str, n: int, seed: int) -> list[float]:
    data, clock = simulate(name, n, 0), []
    options = {
        "n_knots": 8,
        "record": False,
        "chains": 1,
        "tune": 500,
        "random_seed": seed,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    pas.fit(
        data.x, data.y, family, callback=lambda **_: clock.append(time.perf_counter()), **options
    )
    return [1e6 * np.diff(clock[500:]).mean(), tools.peak_megabytes()]


def _row(title: str, name: str, family: str, sizes: list[int], env: Any) -> list[Any]:
    runs = [
        [tools.in_new_process(measure, name, family, n, seed, env=env) for n in sizes]
        for seed in range(RUNS)
    ]
    (small, _), (large, peak) = np.moveaxis(runs, 0, -1)
    title = f"{family}, n = {sizes[0]:,} and {sizes[1]:,}{title}"
    return [title, np.median(small), np.median(large), tools.spread(large / small), peak.max()]


def run() -> None:
    with tools.last_release() as last:
        rows = [
            _row(title, name, family, sizes, env)
            for name, family, *sizes in CASES
            for title, env in (("", None), (f", {tools.LAST_RELEASE}", last))
        ]
    tools.table("Microseconds a draw", ["", "smaller", "larger", "ratio", "peak MB, larger"], rows)
