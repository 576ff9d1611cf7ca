"""How often `changes` is sure of a change in pure noise, and whether it finds 40 real steps."""

from typing import Any

import numpy as np

import pymc_auxspline as pas
from benchmarks import tools


def false_alarms(degree: int, series: int) -> int:
    """Count the series of 100 simulated points that get a change more probable than 0.9."""
    alarms = 0
    for seed in range(series):
        y = np.random.default_rng([degree, seed]).normal(size=100)
        table = pas.changes(
            tools.quick_fit(np.arange(100), y, seed=seed, degree=degree, tune=300), "f"
        )
        alarms += bool((table["probability"] > 0.9).any())
    return alarms


def steps_found(**options: Any) -> tuple[int, int]:
    """Return how many of 40 steps of 1 to 2 noise sd are found within 25 points, and the rows."""
    rng = np.random.default_rng(0)
    x, at = np.arange(20_000), 480 * np.arange(1, 41) + rng.integers(-180, 180, 40)
    y = (x[:, None] >= at) @ (rng.choice([-1, 1], 40) * rng.uniform(1, 2, 40)) + rng.normal(
        size=len(x)
    )
    # One step has two likely places, 30 points apart, and a shorter chain may favour the lesser.
    idata = tools.quick_fit(x, y, record=False, tune=300, draws=2000, **options)
    table = pas.changes(idata, "f").query("probability > 0.9")
    return int((np.abs(table["location"].to_numpy() - at[:, None]).min(axis=1) < 25).sum()), len(
        table
    )


def run() -> None:
    tools.table(
        "False alarms in 200 series of noise",
        ["degree", "series"],
        [[degree, false_alarms(degree, 200)] for degree in (0, 1)],
    )
    ways = {"`fit(degree=0)`": {"degree": 0}, "`detect`": {"method": pas.detect}}
    rows = [[name, *steps_found(**options)] for name, options in ways.items()]
    tools.table("40 steps in 20,000 points", ["", "found", "rows above 0.9"], rows)
