"""Simulation-based calibration (Talts et al., 2018) of whole models under the default prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

import pymc_auxspline as pas
from benchmarks import tools
from pymc_auxspline.families import FAMILIES

KEPT, THINNING, TUNE = 19, 6, 80
U, V = np.random.default_rng(0).uniform(size=(2, 60))
FEW = {"n_knots": pm.Poisson.dist(1.5), "max_knots": 4}


def _normal() -> list[Any]:
    sigma = pm.LogNormal("sigma", 0, 0.5)
    f = pas.Spline("f", U, scale=sigma, **FEW)
    pm.Normal("y", f, sigma, observed=pm.Data("data", U))
    return [f[0], pm.modelcontext(None)["f_c"], sigma]


def _poisson() -> list[Any]:
    f = pas.Spline("f", U, intercept=False, **FEW)
    g = pas.Spline("g", V, intercept=False, degree=1, **FEW)
    rate = pm.math.exp(f + g + (intercept := pm.Normal("intercept", 1.5, 0.3)))
    pm.Poisson("y", rate, observed=pm.Data("data", np.ones(60, int)))
    return [f[0], g[0], intercept]


def _series() -> list[Any]:
    time, rho = np.arange(60.0), pm.Uniform("rho", -0.5, 0.9)
    f = pas.Spline("f", time, degree=1, jumps=True, **FEW)
    g = pas.Spline("g", time, degree=0, intercept=False, **FEW)
    outlier = pas.Outliers("outlier", time)
    pas.ARNormal("y", f, pm.math.exp(g), rho, time, outlier, observed=pm.Data("data", U))
    return [f[0], g[0], rho, outlier.sum()]


def _latent() -> list[Any]:
    time, rho, sd = np.arange(60.0), pm.Uniform("rho", 0, 0.9), pm.HalfNormal("sd", 0.3)
    f = pas.Spline("f", time, degree=0, intercept=False, **FEW)
    latent = pas.ARNormal("latent", 0, sd, rho, time, shape=60)
    pm.Poisson("y", pm.math.exp(2 + f + latent), observed=pm.Data("data", np.ones(60, int)))
    return [f[0], latent[0], rho, sd]


def _drift() -> list[Any]:
    time, sd = np.arange(60), pm.LogNormal("sd", -1, 0.5)
    f = pas.Spline("f", time, degree=0, intercept=False, **FEW)
    walks = pas.Walks("walks", sd, np.ones((10, 2)))
    harmonics = np.cos(np.outer(time, [1, 2]) * np.pi / 3)
    pm.Normal("y", f + (walks[time // 6] * harmonics).sum(axis=1), 1, observed=pm.Data("data", U))
    return [f[0], walks[5, 0], sd]


def _spikes() -> list[Any]:
    f, effects = (
        pas.Spline("f", U, degree=0, intercept=False, **FEW),
        pas.Spikes("spikes", shape=60),
    )
    pm.Poisson("y", pm.math.exp(2 + f + effects), observed=pm.Data("data", np.ones(60, int)))
    return [f[0], effects[0], abs(effects).sum()]


def _shared() -> list[Any]:
    f = pas.SharedSplines("f", np.arange(60.0), ["a", "b"], degree=1, jumps=True, flat=True, **FEW)
    pas.ARNormal("y", f["a"], 1, 0.5, observed=pm.Data("data", U))
    pm.Normal("y2", f["b"], 1, observed=pm.Data("data2", U))
    return [f["a"][0], abs(f["b"][1] - f["b"][0]), pm.modelcontext(None)["f_z"].prod(axis=0).sum()]


def _surface() -> list[Any]:
    f = pas.Surface("f", np.column_stack([U, V]), scale=0.1, intercept=False, max_knots=4)
    pm.Normal("y", f, sigma := pm.LogNormal("sigma", 0, 0.5), observed=pm.Data("data", U))
    return [f[0], f[1] - f[2], sigma]


def _convolution() -> list[Any]:
    f, level = pas.Spline("f", np.arange(64.0), intercept=False, **FEW), pm.Normal("level", 2, 0.3)
    delay = stats.binom(4, 0.4).pmf(np.subtract.outer(np.arange(4, 64), np.arange(64)))
    pm.Poisson("y", delay @ pm.math.exp(f + level), observed=pm.Data("data", np.ones(60, int)))
    return [f[0], f[30], level]


def _correlated_slopes() -> list[Any]:
    sigma, group = pm.LogNormal("sigma", -0.5, 0.3), np.arange(60) % 6
    chol, correlation, sds = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(0.7))
    effects = pm.Normal("z", shape=(6, 2)) @ chol.T
    f = pas.Spline("f", U, scale=sigma, intercept=False, **FEW)
    mean = f + effects[group, 0] + effects[group, 1] * (2 * U - 1)
    pm.Normal("y", mean, sigma, observed=pm.Data("data", U))
    return [f[0], effects[0, 1], correlation[0, 1], sds[1], sigma]


def _family(name: str, levels: list[float]) -> Callable[[], list[Any]]:
    """Return a model with a curve in a family's first parameter, and a scalar for each other."""

    def build() -> list[Any]:
        family, f = FAMILIES[name], pas.Spline("f", U, intercept=False, **FEW)
        each = zip(family.parameters, levels, strict=True)
        scalars = [pm.Normal(one.name, level, 0.4 * one.unit) for one, level in each]
        inverses = {"identity": lambda eta: eta, "log": pm.math.exp, "logit": pm.math.sigmoid}
        each = zip(family.parameters, [f + scalars[0], *scalars[1:]], strict=True)
        y = pm.Data("data", np.ones(60, int) if family.discrete else U)
        family.observe(
            "y", [inverses[one.link](eta) for one, eta in each], {"trials": 12, "threshold": 0.0}, y
        )
        return [f[0], *scalars]

    return build


LEVELS = {
    "beta": [0.0, 2.5],
    "beta_binomial": [0.0, 2.0],
    "zero_inflated_poisson": [1.2, 0.8],
    "zero_inflated_negative_binomial": [1.5, 1.5, 0.8],
    "hurdle_gamma": [0.0, 1.0, 0.8],
    "gev": [0.0, -0.5, 0.1],
    "genpareto": [0.0, 0.1],
    "lognormal": [0.0, -0.5],
    "weibull": [0.0, 0.5],
}
# Each with the c that it holds at 4, since c's own prior would overflow a log link.
MODELS = {
    "normal": (_normal, []),
    "poisson": (_poisson, ["f_c", "g_c"]),
    "series": (_series, ["g_c"]),
    "latent": (_latent, ["f_c"]),
    "drift": (_drift, ["f_c"]),
    "spikes": (_spikes, ["f_c"]),
    "shared": (_shared, []),
    "surface": (_surface, ["f_u_c", "f_v_c"]),
    "convolution": (_convolution, ["f_c"]),
    "correlated_slopes": (_correlated_slopes, []),
    **{name: (_family(name, levels), ["f_c"]) for name, levels in LEVELS.items()},
}


def uniformity(tables: Any, rng: np.random.Generator) -> list[float]:
    """Test each quantity's ranks. Each table has a row of truths, and then one for each draw."""
    tables = tables + 1e-9 * rng.random(tables.shape)  # Break the counts' ties.
    bins = (tables[:, 1:] < tables[:, :1]).sum(axis=1).T * 5 // (KEPT + 1)
    return [stats.chisquare(np.bincount(row, minlength=5)).pvalue for row in bins]


def p_values(name: str, replicates: int) -> list[float]:
    """Return, for each of some quantities, the p-value of its ranks being uniform."""
    (build, held), rng, tables = MODELS[name], np.random.default_rng(0), []
    with pm.Model() as model:
        pm.Deterministic("tracked", pm.math.stack([*build(), model["f_n_knots"]]))
    with pm.do(model, dict.fromkeys(held, 4.0)) if held else model as model:
        truths, *data = pm.draw(
            [model["tracked"], *model.observed_RVs], replicates, random_seed=rng
        )
        splines = [rv.name[:-5] for rv in model.free_RVs if rv.name.endswith("_beta")]
        step = pas.SplineStep("f" if name == "surface" else splines)
        graph = model.replace_rvs_by_values([model["tracked"]])[0]
        track = model.compile_fn(graph, inputs=model.value_vars, on_unused_input="ignore")
    start = model.initial_point()
    for truth, *observed in zip(truths, *data, strict=True):
        for key, values in zip(("data", "data2"), observed, strict=False):
            model[key].set_value(values.astype(model[key].dtype))
        point, values = start, [truth]
        step.start_chain(rng.spawn(1)[0])
        for draw in range(-TUNE, KEPT * THINNING):
            if draw == 0:
                step.stop_tuning()
            point = step.step(point)[0]
            if draw >= 0 and draw % THINNING == 0:
                values.append(np.array(track(point)))
        tables.append(values)
    return uniformity(np.array(tables), rng)


def run() -> None:
    rows = [[name, ", ".join(f"{p:.2f}" for p in p_values(name, 150))] for name in MODELS]
    tools.table("Calibration, 150 replicates", ["model", "p-values of uniform ranks"], rows)
