"""How often `check` fails a model that is right, under each family. The data are simulated."""

import collections

import numpy as np
import pandas as pd

import pymc_auxspline as pas
from benchmarks import tools
from pymc_auxspline.families import FAMILIES

# The level of each parameter, on the scale of its link.
LEVELS = {
    "normal": [0.0, -1.0],
    "student": [0.0, -1.0, 1.5],
    "poisson": [0.5],
    "negative_binomial": [1.0, 1.0],
    "bernoulli": [0.0],
    "binomial": [-1.0],
    "gamma": [0.0, 1.0],
    "beta": [0.0, 2.5],
    "beta_binomial": [-0.5, 2.0],
    "zero_inflated_poisson": [1.2, 0.8],
    "zero_inflated_negative_binomial": [1.5, 1.0, 0.8],
    "hurdle_gamma": [0.0, 1.0, 0.5],
    "gev": [0.0, -0.5, 0.1],
    "genpareto": [0.0, 0.1],
    "lognormal": [0.0, -0.5],
    "weibull": [0.0, 0.5],
}
# The other models that are tried: the family of each, that of its data, and its arguments.
OTHERS = {
    "hazard": ("hazard", "weibull", {}),
    "ordinal": ("ordinal", "ordinal", {}),
    "quantile 0.5": ("quantile", "student", {"q": 0.5}),
    "quantile 0.9": ("quantile", "normal", {"q": 0.9}),
    **{
        f"censored {family}": (family, source, {"censored": "censored"})
        for family, source in [
            *((name, name) for name in ("normal", "student", "gamma", "lognormal", "weibull")),
            ("hazard", "weibull"),
        ]
    },
}
REPLICATES, ROWS = 60, 250


def simulate(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    frame = pd.DataFrame(rng.uniform(size=(ROWS, 3)), columns=["u", "v", "w"])
    frame["g"] = rng.choice(["a", "b", "c"], ROWS)
    signal = 0.7 * np.sin(6 * frame.u) + frame.v**2 - 0.5 * frame.w + 0.4 * (frame.g == "b")
    if name == "ordinal":
        return frame.assign(y=np.digitize(rng.logistic(2 * signal), [-1, 0, 1, 2.5])), {}
    family, eta = FAMILIES[name], np.array(LEVELS[name])[:, None] + np.zeros(ROWS)
    eta[0] += signal
    known = {
        key: value for key, value in (("trials", 12), ("threshold", 0.0)) if key in family.extras
    }
    return frame.assign(y=family.law(eta, known).rvs(random_state=rng)), known


def failed_checks(name: str, seed: int) -> list[str]:
    (family, source, given), rng = OTHERS.get(name, (name, name, {})), np.random.default_rng(seed)
    frame, known = simulate(source, rng)
    if "censored" in given:  # About a third of the rows.
        limits = np.quantile(frame["y"], rng.uniform(0.3, 1.0, ROWS))
        frame = frame.assign(y=np.minimum(frame["y"], limits), censored=frame["y"] > limits)
    run = {"draws": 300, "tune": 200, "chains": 2, "random_seed": seed, "progressbar": False}
    run |= known | given | {"compute_convergence_checks": False}
    idata = pas.gam("y ~ s(u) + s(v) + w + g", frame, family, **run)
    table = pas.check(idata)
    return table.index[~table["ok"]].tolist()


def run() -> None:
    rows = []
    for name in LEVELS | OTHERS:
        failed = [failed_checks(name, seed) for seed in range(REPLICATES)]
        which = collections.Counter(check for checks in failed for check in checks)
        rows.append(
            [name, sum(map(bool, failed)), ", ".join(f"{key} {n}" for key, n in which.items())]
        )
    tools.table(
        f"Healthy fits that fail a check, of {REPLICATES}", ["family", "fits", "checks"], rows
    )
