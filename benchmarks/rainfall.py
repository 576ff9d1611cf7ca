"""The paper's Maiquetia model beside six fixed harmonics under PyMC's NUTS, wall clock."""

import time

import numpy as np
import pymc as pm

import pymc_auxspline as pas
from benchmarks import real_data, tools

SAMPLING = {"chains": 4, "draws": 2000, "random_seed": 1, "progressbar": False}
DAYS_OBSERVED = 13_879  # 1961 to 1998.


def measure(model: str) -> list[float]:
    day, rain, options = real_data.problem("maiquetia")
    began, days = time.perf_counter(), np.arange(1, 367)
    if model == "harmonics":

        def waves(x: np.ndarray) -> np.ndarray:
            angles = 2 * np.pi * np.outer(np.arange(1, 7), x) / 366
            return np.vstack([np.ones(len(x)), np.sin(angles), np.cos(angles)])

        with pm.Model():
            centre = np.outer([np.log(rain.mean() - 10), 0.1], np.eye(13)[0])
            f = pm.Normal("b", centre, [[0.5], [0.1]]) @ waves(day.to_numpy())
            pas.GenPareto("y", 10, pm.math.exp(f[0]), f[1], observed=rain)
            b = pm.sample(nuts_sampler="pymc", init="adapt_diag", **SAMPLING).posterior["b"]
        curves = b.isel({b.dims[-1]: [0] * 366}).copy(data=b.values @ waves(days))
    else:
        paper = {
            "intervals": 10,
            "n_knots": pas.ConfigurationPoisson(1),
            "c": len(day),
            "link": "identity",
        }
        idata = pas.fit(
            day, rain, degree=1, **options, **(paper if model == "paper" else {}), **SAMPLING
        )
        curves = pas.predict(idata, "f", days)
    seconds, memory = time.perf_counter() - began, tools.peak_megabytes()
    scale, shape = (
        curves[:, :, 0].drop_vars(curves.dims[2]),
        curves[:, :, 1].drop_vars(curves.dims[2]),
    )
    sigma = scale.clip(1e-9) if model == "paper" else np.exp(scale)
    level = pas.return_level(sigma, shape, 50, 10, len(day) / DAYS_OBSERVED)
    return [seconds, memory, f"{tools.worst_r_hat(level):.3f}"]


def run() -> None:
    if real_data.read("maiquetia") is None:
        print("\nSet AUXSPLINE_DATA to run the rainfall benchmark.")
        return
    names = {
        "paper": "the paper's priors, no link",
        "default": "default priors, log link",
        "harmonics": "six harmonics, NUTS",
    }
    rows = []
    for model, name in names.items():
        tools.in_new_process(measure, model)  # Warm the caches.
        rows.append([name, *tools.in_new_process(measure, model)])
    rows = [[*row, row[1] / rows[-1][1]] for row in rows]
    tools.table(
        "Maiquetia, four chains of 2,000",
        ["", "seconds", "peak MB", "R-hat of the return level", "time ratio"],
        rows,
    )
