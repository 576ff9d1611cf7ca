"""The paper's Tables 1 and 2, with its priors and intervals, over 50 data sets."""

from typing import Any

import numpy as np

import pymc_auxspline as pas
from benchmarks import tools
from benchmarks.signals import simulate

SETS = 50
# n_x, then the paper's mean and sd over data sets: its own MAP and average, and Smith and Kohn's.
TABLE_1 = {
    ("1", 20): (2, [(0.0355, 0.0169), (0.0317, 0.0135), (0.0531, 0.0351), (0.0433, 0.0199)]),
    ("1", 100): (4, [(0.0072, 0.0036), (0.0066, 0.0032), (0.0078, 0.0038), (0.0073, 0.0034)]),
    ("2", 20): (2, [(0.0631, 0.0288), (0.0638, 0.0289), (0.0961, 0.0379), (0.0837, 0.0308)]),
    ("2", 200): (10, [(0.0070, 0.0029), (0.0061, 0.0022), (0.0088, 0.0057), (0.0076, 0.0029)]),
    ("3", 20): (2, [(0.0936, 0.0468), (0.1012, 0.0369), (0.1262, 0.0308), (0.1093, 0.0244)]),
    ("3", 101): (4, [(0.0123, 0.0068), (0.0116, 0.0061), (0.0134, 0.0069), (0.0133, 0.0060)]),
}
TABLE_2 = {
    1: [(0.3659, 0.0959), (0.2712, 0.0977)],
    2: [(0.1647, 0.0725), (0.1626, 0.0918)],
    3: [(0.1176, 0.0648), (0.1117, 0.0671)],
}
EDGES = [0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.98]
PAPER = {"loc": 0.0, "ends": "free", "max_knots": 10, "tune": 500}


def _compare(errors: Any, mean: float, sd: float) -> list[str]:
    """Give our cell, the paper's, and their difference in standard errors."""
    z = (np.mean(errors) - mean) / np.sqrt(np.var(errors, ddof=1) / len(errors) + sd**2 / SETS)
    return [tools.with_error(errors), f"{mean:.4f} ({sd / np.sqrt(SETS):.4f})", f"{z:+.1f}"]


def normal_errors(name: str, n: int, n_x: int, seed: int) -> list[float]:
    data, errors = simulate(name, n, 1000 + seed), []
    edges = pas.intervals_every(data.x, n_x)
    for intervals in (edges, np.column_stack([edges[1:-1]] * 2)):
        prior = {
            "intervals": intervals,
            "n_knots": pas.ConfigurationPoisson(3),
            "c": 200 if n == 20 else n,
        }
        idata = tools.quick_fit(data.x, data.y, seed=seed, **prior, **PAPER)
        errors += [
            float(((pas.estimate(idata, "f", method=method) - data.truth) ** 2).mean())
            for method in ("map", "bma")
        ]
    return errors


def poisson_errors(degree: int, seed: int) -> list[float]:
    data = simulate("poisson", 500, 1000 + seed)
    prior = {"intervals": EDGES, "domain": (0, 1), "n_knots": pas.ConfigurationPoisson(1), "c": 500}
    idata = tools.quick_fit(data.x, data.y, "poisson", seed, degree=degree, **prior, **PAPER)
    best, average = (pas.estimate(idata, "f", method=method).values for method in ("map", "bma"))
    on_mean = [np.mean((np.exp(curve) - np.exp(data.truth)) ** 2) for curve in (best, average)]
    return [*on_mean, np.mean((average - data.truth) ** 2)]


def run() -> None:
    rows = []
    for (name, n), (n_x, paper) in TABLE_1.items():
        errors = np.array([normal_errors(name, n, n_x, seed) for seed in range(SETS)]).T
        for i, method in enumerate(("MAP", "average")):
            rows.append(
                [
                    f"{name}, n = {n}, {method}",
                    *_compare(errors[i], *paper[i]),
                    *_compare(errors[2 + i], *paper[2 + i]),
                ]
            )
    tools.table(
        "Table 1",
        ["example", "free knots", "paper", "z", "fixed candidates", "paper's Smith and Kohn", "z"],
        rows,
    )
    rows = []
    for degree, paper in TABLE_2.items():
        errors = np.array([poisson_errors(degree, seed) for seed in range(SETS)]).T
        rows.append(
            [
                degree,
                *_compare(errors[0], *paper[0]),
                *_compare(errors[1], *paper[1]),
                tools.with_error(errors[2]),
            ]
        )
    tools.table(
        "Table 2",
        ["degree", "MAP", "paper", "z", "average", "paper", "z", "average, log scale"],
        rows,
    )
