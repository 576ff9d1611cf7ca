"""Simulation-based calibration (Talts et al., 2018) of a Poisson model with two terms."""

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from scipy import stats

import pymc_auxspline as pas
from benchmarks import tools
from pymc_auxspline import compat

QUANTITIES = (
    "intercept",
    "f at one point",
    "g at one point",
    "count of f",
    "count of g",
    "log-likelihood",
)
KEPT, THINNING, TUNE = 19, 8, 120


def p_values(replicates: int) -> dict[str, float]:
    """Return, for each quantity, the p-value of its ranks being uniform."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        y, prior = (
            pm.Data("y", np.ones(60, int)),
            {"n_knots": pm.Poisson.dist(1.5), "max_knots": 4, "c": 4},
        )
        intercept = pm.Normal("intercept", 1.5, 0.3)
        f = pas.Spline("f", rng.uniform(size=60), intercept=False, **prior)
        g = pas.Spline("g", rng.uniform(size=60), intercept=False, degree=1, **prior)
        log_rate = intercept + f + g
        counts = pm.Poisson("counts", pm.math.exp(log_rate), observed=y)
        tracked = [intercept, f[0], g[0], model["f_n_knots"], model["g_n_knots"], log_rate]
        *truths, data = pm.draw([*tracked, counts], replicates, random_seed=rng)
        step = CompoundStep([pas.SplineStep([f, g]), pm.NUTS([intercept])])
        track = model.compile_fn(
            model.replace_rvs_by_values(tracked), inputs=model.value_vars, on_unused_input="ignore"
        )
    start, untuned, ranks = model.initial_point(), step.sampling_state, []
    for i, observed in enumerate(data):
        y.set_value(observed.astype(y.dtype))
        step.sampling_state, point, values = untuned, start, [[truth[i] for truth in truths]]
        compat.set_up_chain(step, rng.spawn(1)[0], TUNE, KEPT * THINNING)
        for draw in range(-TUNE, KEPT * THINNING):
            if draw == 0:
                step.stop_tuning()
            point = step.step(point)[0]
            if draw >= 0 and draw % THINNING == 0:
                values.append([np.array(value) for value in track(point)])
        table = np.array(
            [[*row[:-1], observed @ row[-1] - np.exp(row[-1]).sum()] for row in values]
        )
        table += 1e-9 * rng.random(table.shape)  # Break the ties of the counts.
        ranks.append((table[1:] < table[0]).sum(axis=0))
    bins = np.array(ranks).T * 5 // (KEPT + 1)
    return {
        name: stats.chisquare(np.bincount(row, minlength=5)).pvalue
        for name, row in zip(QUANTITIES, bins, strict=True)
    }


def run() -> None:
    tools.table(
        "Calibration, 200 replicates",
        ["quantity", "p-value of uniform ranks"],
        [list(item) for item in p_values(200).items()],
    )
