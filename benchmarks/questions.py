"""The cost of `contrast`, and how often `band` holds a whole curve. The data are simulated."""

import time
import tracemalloc
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pymc_auxspline as pas
from benchmarks import tools

ROWS, SEEDS = 5000, 100
CURVES = {
    "sine": lambda x: np.sin(6 * x),
    "line": lambda x: x,
    "peak": lambda x: np.sin(4 * x - 2) + 2 * np.exp(-30 * (4 * x - 2) ** 2),
    "logistic": lambda x: 2 * special.expit(12 * x - 6),
}


def _cost(family: str) -> list[Any]:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(size=(ROWS, 3)), columns=["u", "v", "w"])
    frame["g"] = rng.choice(["a", "b"], ROWS)
    eta = np.sin(6 * frame.u) + frame.v**2 - frame.w + 0.5 * (frame.g == "b")
    frame["y"] = {
        "normal": rng.normal(eta),
        "bernoulli": 1 * (rng.logistic(eta) > 0),
        "poisson": rng.poisson(np.exp(eta)),
        "ordinal": np.digitize(rng.logistic(eta), [-1, 0, 1]),
        "hazard": rng.exponential(np.exp(-eta)),
    }[family]
    formula = "y ~ s(u) + s(v) + w + g"
    pas.contrast(pas.gam(formula, frame[:200], family, draws=5, tune=5, **tools.QUIET), "u")
    began = time.perf_counter()
    idata = pas.gam(formula, frame, family, **tools.QUIET)
    seconds, shares = time.perf_counter() - began, []
    for column in ("g", "u"):
        began = time.perf_counter()
        pas.contrast(idata, column)
        shares.append((time.perf_counter() - began) / seconds)
    tracemalloc.start()
    pas.contrast(idata, "u")
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return [family, seconds, *shares, peak]


def _coverage(name: str, family: str) -> list[Any]:
    held, grid = [], np.linspace(0.02, 0.98, 100)
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=200)
        eta = 1.0 + CURVES[name](x)
        y = rng.normal(eta, 0.3) if family == "normal" else rng.poisson(np.exp(eta))
        draws = pas.predict(pas.fit(x, y, family, **tools.QUIET), x=grid)
        bands = pas.band(draws), draws.quantile([0.025, 0.975], ("chain", "draw"))
        truth = 1.0 + CURVES[name](grid)
        held.append([bool(((lower <= truth) & (truth <= upper)).all()) for lower, upper in bands])
    return [name, family, *np.sum(held, axis=0)]


def run() -> None:
    rows = list(map(_cost, ["normal", "bernoulli", "poisson", "ordinal", "hazard"]))
    header = ["", "seconds of the fit", "a factor", "a slope", "MB"]
    tools.table(f"`contrast` on {ROWS:,} rows, as a share of the fit's time", header, rows)
    rows = [_coverage(name, family) for name in CURVES for family in ("normal", "poisson")]
    header = ["curve", "family", "`band`", "pointwise"]
    tools.table(f"Whole curves within a 95% band, of {SEEDS}", header, rows)
