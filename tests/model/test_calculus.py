"""`evaluate` and `integrate`, against `predict`, finite differences and SciPy. All is simulated."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate as quadrature

import pymc_auxspline as pas
from pymc_auxspline import compat
from pymc_auxspline.model.graphs import cut_at, evaluate_all
from tests.helpers import assert_covers, sample, some_slow

RNG = np.random.default_rng(0)
X = 2.0 + 3.0 * np.r_[0.0, 1.0, RNG.uniform(size=78) ** 3]  # Skewed, so one end has little support.
PLACES = np.r_[RNG.uniform(2, 5, 6), -4.3, -0.4, 0.7, 1.6, 1.99, 5.01, 5.4, 6.7, 7.6, 11.2]
LEVELS = np.array(["a", "b", "c"])[np.arange(80) % 3]
ENDS = {
    "default": {},
    "natural": {"ends": "natural"},
    "free": {"ends": "free"},
    "periodic": {"period": 3.5},
    "jumps": {"jumps": True},
}
KINDS = {
    f"{ends} {degree}": {"degree": degree, **ENDS[ends]}
    for ends, degree in itertools.product(ENDS, (0, 1, 2, 3, 5))
} | {
    "degree 10": {"degree": 10},
    "monotone": {"monotone": "increasing"},
    "no intercept": {"intercept": False},
    "curves": {"curves": 2, "loc": [0.4, -1.0]},
    "by a number": {"by": np.cos(X)},
    "levels": {"by": LEVELS},
    "pooled": {"by": LEVELS, "pooled": True},
    "pooled cycle": {"by": LEVELS, "pooled": True, "period": 3.5},
}


class Term:
    """A term with two knots, a moderate draw of it, and the means to run graphs at that draw."""

    def __init__(self, kind):
        options = {"loc": 0.4, "n_knots": 2, **KINDS[kind]}
        with pm.Model() as self.model:
            self.f = pas.Spline("f", X, **options)
        self.level = {"level": "b"} if options.get("by") is LEVELS else {}
        self.inputs = {rv: rv.type() for rv in self.model.free_RVs}
        rng, self.draw = np.random.default_rng(1), {}
        for name, start in self.model.initial_point().items():
            self.draw[name.removesuffix("_log__")] = rng.normal(0, 0.5, start.shape)
        self.draw["f_z"] = (np.arange(len(self.draw["f_z"])) < 2).astype(np.int64)
        self.draw["f_gamma"][:2] = 2.9, 2.3
        if "monotone" in options:
            self.draw["f_beta"].sort()

    def run(self, *graphs, given=None, **changed):
        point = {own: (self.draw | changed)[rv.name] for rv, own in self.inputs.items()}
        return evaluate_all(cut_at(graphs, self.inputs), point | (given or {}))

    def predict(self, x, derivative=0):
        if not hasattr(self, "idata"):
            with self.model:
                self.idata = pm.sample_prior_predictive(1, random_seed=0, compile_kwargs=QUICK)
            for name, value in self.draw.items():
                self.idata.prior[name].values[0, 0] = value
        found = pas.predict(self.idata, "f", x, derivative)
        return (found.sel(**self.level) if self.level else found).values[0, 0]


QUICK = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("kind", KINDS)
def test_values_agree_with_predict_and_gradients_with_differences(kind):
    term, x = Term(kind), pt.dvector()
    beta, rng = term.model["f_beta"], np.random.default_rng(2)
    for derivative in range(min(KINDS[kind].get("degree", 3), 3) + 1):
        values = pas.evaluate(term.f, x, derivative, **term.level)
        (found,) = term.run(values, given={x: PLACES})
        np.testing.assert_allclose(found, term.predict(PLACES, derivative), rtol=1e-9, atol=1e-9)
        total = (values * rng.normal(size=found.shape) / (1 + np.abs(found))).sum()
        in_x, in_beta = term.run(*pytensor.grad(total, [x, beta]), given={x: PLACES})
        step_x, step_beta = (1e-6 * rng.normal(size=one.shape) for one in (in_x, in_beta))
        for a, b in ((1, 0), (0, 1)):
            up, down = (
                term.run(
                    total,
                    given={x: PLACES + sign * a * step_x},
                    f_beta=term.draw["f_beta"] + sign * b * step_beta,
                )[0]
                for sign in (1, -1)
            )
            expected = a * in_x @ step_x + b * (in_beta * step_beta).sum()
            assert (up - down) / 2 == pytest.approx(expected, rel=1e-5, abs=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("exp", [False, True])
def test_integrals_agree_with_scipy_and_gradients_with_differences(kind, exp):
    term, limits = Term(kind), pt.dmatrix()
    pairs = np.array([[2.0, 5.0], [2.4, 2.6], [4.6, 2.2], [3.3, 3.3], [1.8, 5.3], [-4.0, 10.5]])
    if exp and kind.startswith("free") and KINDS[kind]["degree"] > 1:
        pairs[-1] = 1.9, 5.5  # Further out the exponential overflows.
    found = pas.integrate(term.f, limits[:, 0], limits[:, 1], exp, **term.level)
    x, link = pt.dscalar(), np.exp if exp else np.asarray
    curve = pas.evaluate(term.f, x, **term.level)
    inputs = [x, *term.inputs.values()]
    integrand = pytensor.function(
        inputs, cut_at([curve], term.inputs)[0], on_unused_input="ignore", **QUICK
    )
    draw = [term.draw[rv.name] for rv in term.inputs]
    knots = np.array([2.0, 2.3, 2.9, 5.0])
    corners = np.r_[knots + 3.5 * np.arange(-2, 3)[:, None], [4 - knots, 10 - knots]].ravel()
    corners = np.r_[corners, 1.0, 6.0, 3.5 * np.arange(-1, 3)]
    (values,) = term.run(found, given={limits: pairs})
    for (a, b), value in zip(pairs, values.T, strict=True):
        expected, error = quadrature.quad_vec(
            lambda at: link(integrand(at, *draw)), a, b, epsrel=1e-9, points=corners
        )
        is_exact = "pooled" not in kind
        np.testing.assert_allclose(value, expected, 1e-10 if is_exact else 1e-4, error + 1e-12)

    rng, beta, pairs = np.random.default_rng(2), term.model["f_beta"], np.add(pairs, [0.01, 0.02])
    total = (found * rng.normal(size=values.shape) / (1 + np.abs(values))).sum()
    gradients = term.run(*pytensor.grad(total, [limits, beta]), given={limits: pairs})
    of_limits, of_beta = (1e-7 * rng.normal(size=one.shape) for one in gradients)
    up, down = (
        term.run(
            total,
            given={limits: pairs + sign * of_limits},
            f_beta=term.draw["f_beta"] + sign * of_beta,
        )[0]
        for sign in (1, -1)
    )
    expected = (gradients[0] * of_limits).sum() + (gradients[1] * of_beta).sum()
    assert (up - down) / 2 == pytest.approx(expected, rel=1e-4)


def test_a_small_integral_keeps_its_digits_beside_a_vast_one():
    term = Term("default 0")
    found = pas.integrate(term.f, [2.0, 2.3], [2.3, 5.0], exp=True)
    (values,) = term.run(found, f_beta=np.resize([90.0, -20.0, -21.0], len(term.draw["f_beta"])))
    expected = np.exp(0.4) * np.array([0.3 * np.exp(90), 0.6 * np.exp(-20) + 2.1 * np.exp(-21)])
    np.testing.assert_allclose(values, expected, rtol=1e-12)


def test_shapes_dates_and_levels():
    days = pd.date_range("2021-03-01", periods=80, tz="Asia/Tokyo")
    with pm.Model():
        f = pas.Spline("f", days, degree=1, c=9, record=False)
        g = pas.Spline("g", X, by=LEVELS, c=9)
        graphs = [
            f,
            pas.evaluate(f, days),
            pas.evaluate(f, "2021-03-05"),
            pas.integrate(f, days[0], days[[0, 1]]),
            pas.evaluate(f, np.full((2, 3), days[7].timestamp() / 86400) + pt.zeros(())),
            g,
            pas.evaluate("g", X, level=LEVELS),
            pas.evaluate(g, X, level=pt.arange(80) % 3),
        ]
    own, again, one, integrals, table, levels, *by_row = pm.draw(graphs, random_seed=0, **QUICK)
    np.testing.assert_allclose(again, own)
    assert one.shape == () and one == pytest.approx(own[4])
    np.testing.assert_allclose(integrals, [0.0, own[:2].mean()], atol=0.3 * abs(own[1] - own[0]))
    np.testing.assert_allclose(table, np.full((2, 3), own[7]))
    np.testing.assert_allclose(by_row, [levels, levels])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, g: pas.evaluate(2 * f, 3.0), "not a spline term"),
        (lambda f, g: pas.evaluate(pm.Deterministic("h", f + 1), 3.0), "not a spline term"),
        (lambda f, g: pas.integrate(pm.Normal("n"), 2, 3), "what `Spline` returned"),
        (lambda f, g: pas.evaluate(X, 3.0), "not a spline term"),
        (lambda f, g: pas.evaluate(pas.Surface("s", np.c_[X, X[::-1]]), 3.0), "`Surface`"),
        (lambda f, g: pas.evaluate(g, 3.0), "Pass level="),
        (lambda f, g: pas.integrate(g, 2, 3), "Pass level="),
        (lambda f, g: pas.evaluate(g, 3.0, level="d"), "level='d'"),
        (lambda f, g: pas.evaluate(f, 3.0, level="a"), "Leave it out"),
        (lambda f, g: pas.integrate(f, 0, np.inf), "upper is missing or infinite"),
        (lambda f, g: pas.integrate(f, pm.Data("a", [0, -np.inf]), 1), "lower is missing"),
        (lambda f, g: pas.integrate(f, [0, 1], [1, 2, 3]), "do not broadcast"),
        (lambda f, g: pas.integrate(f, 0, 1, exp="yes"), "True or False"),
        (lambda f, g: pas.evaluate(f, [1.0, np.nan]), "x is missing"),
        (lambda f, g: pas.evaluate(f, 3.0, derivative=2), "above the degree"),
        (lambda f, g: pas.evaluate(f, 3.0, derivative=-1), "derivative=-1"),
        (lambda f, g: pas.evaluate(f, pd.Timestamp("2020-01-01")), "holds dates"),
    ],
)
def test_bad_input(call, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        call(pas.Spline("f", X, degree=1), pas.Spline("g", X, by=LEVELS))


@pytest.mark.parametrize("steps", some_slow(["default", "paper"], "default"))
def test_from_the_prior_to_a_saved_trace_and_new_data(steps, tmp_path):
    """Some of the rows lie beyond the term's x, where the curve drifts."""
    rng = np.random.default_rng(0)
    at = rng.uniform(1.5, 5.8, 150)
    with pm.Model():
        x, f = pm.Data("x", at), pas.Spline("f", np.linspace(2, 5, 40), scale=0.2)
        mean = pm.Deterministic("mean", pas.evaluate(f, x))
        pm.Deterministic("area", pas.integrate(f, 2, x))
        pm.Normal("y", mean, 0.2, observed=rng.normal(np.cos(at), 0.2), shape=x.shape)
        prior = pm.sample_prior_predictive(5, random_seed=0, compile_kwargs=QUICK)
        paper = steps == "paper" and [pas.AddDeleteSwapStep(f), pas.KnotLocationStep(f)]
        sample(300, step=paper or None).to_netcdf(str(tmp_path / "t.nc"), engine="h5netcdf")
        idata = compat.load_trace(str(tmp_path / "t.nc"))
        pm.set_data({"x": [2.5, 7.0]})
        new = pm.sample_posterior_predictive(
            idata, var_names=["mean", "area"], progressbar=False, compile_kwargs=QUICK
        ).posterior_predictive
    np.testing.assert_allclose(prior.prior["mean"], pas.predict(prior, "f", at), atol=1e-8)
    np.testing.assert_allclose(idata.posterior["mean"], pas.predict(idata, "f", at), atol=1e-10)
    np.testing.assert_allclose(new["mean"], pas.predict(idata, "f", [2.5, 7.0]), atol=1e-10)
    assert_covers(idata.posterior["mean"], np.cos(at))
    assert_covers(new["area"][..., 0], np.sin(2.5) - np.sin(2.0))
