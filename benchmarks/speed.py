"""Effective draws a second, tuning included and compilation left out, on one core."""

from typing import Any

import numpy as np
import pymc as pm

import pymc_auxspline as pas
from benchmarks import peers, tools
from benchmarks.signals import Series, simulate

# Example, n, data sets, and chains for the peers, whose rate does not depend on that.
CASES = [("2", 200, 5, 4), ("poisson", 500, 5, 2), ("2", 10_000, 5, 1)]


def _rate(idata: Any) -> float:
    return tools.least_ess(idata.posterior["f"]) / idata.posterior.attrs["sampling_time"]


def _bart(data: Series, family: str) -> float:
    with peers.bart(data.x, data.y, family):
        return _rate(
            pm.sample(chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
        )


def fit_rate(name: str, n: int, seed: int) -> float:
    """Return the rate of `fit`, after a short fit that loads the kernels."""
    data, family = simulate(name, n, 1000 + seed), "poisson" if name == "poisson" else "normal"
    options = {"cores": 1, "random_seed": 1, "progressbar": False}
    pas.fit(data.x, data.y, family, draws=100, tune=200, chains=1, **options)
    return _rate(pas.fit(data.x, data.y, family, **options))


def run() -> None:
    rows = []
    with tools.last_release() as last:
        for name, n, sets, chains in CASES:
            family, ours, old, peer = "poisson" if name == "poisson" else "normal", [], [], []
            for seed in range(sets):
                data = simulate(name, n, 1000 + seed)
                ours.append(fit_rate(name, n, seed))
                old.append(tools.in_new_process(fit_rate, name, n, seed, env=last))
                model = peers.penalised_spline(data.x, data.y, family)
                peer.append(
                    peers.nutpie_rate(model, "f", chains) if peers.installed("nutpie") else np.nan
                )
            trees = _bart(data, family) if peers.installed("pymc_bart") and n < 1000 else "not run"
            ratios = [tools.spread(np.array(ours) / other) for other in (peer, old)]
            rows.append([f"example {name}, n = {n:,}", np.median(ours), *ratios, trees])
    header = ["", "`fit`", "over nutpie's", f"over {tools.LAST_RELEASE}'s", "pymc-bart"]
    tools.table("Least effective draws a second over 20 points of the curve", header, rows)
