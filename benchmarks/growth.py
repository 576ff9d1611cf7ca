"""The cost of a draw as n grows, with eight knots and `record=False`."""

import time

import numpy as np

import pymc_auxspline as pas
from benchmarks import tools
from benchmarks.signals import simulate

CASES = [("2", "normal", 1_000, 1_000_000), ("poisson", "poisson", 10_000, 100_000)]


def measure(name: str, family: str, n: int) -> list[float]:
    data, clock = simulate(name, n, 0), []
    options = {
        "n_knots": 8,
        "record": False,
        "chains": 1,
        "tune": 500,
        "random_seed": 1,
        "progressbar": False,
    }
    pas.fit(
        data.x, data.y, family, callback=lambda **_: clock.append(time.perf_counter()), **options
    )
    return [1e6 * np.diff(clock[500:]).mean(), tools.peak_megabytes()]


def run() -> None:
    rows = []
    for name, family, *sizes in CASES:
        small, large = (tools.in_new_process(measure, name, family, n) for n in sizes)
        rows.append(
            [
                f"{family}, n = {sizes[0]:,} and {sizes[1]:,}",
                small[0],
                large[0],
                large[0] / small[0],
                large[1],
            ]
        )
    tools.table("Microseconds a draw", ["", "smaller", "larger", "ratio", "peak MB, larger"], rows)
