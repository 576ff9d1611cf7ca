"""Each family against PyMC and SciPy, against a simulated truth, and under the checks."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_auxspline as pas
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.beta_binomial import MOST_SUMMED, BetaBinomialLaw
from pymc_auxspline.families.ordinal import Ordinal
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.numerics.links import LINKS
from pymc_auxspline.numerics.tails import beta_tail, gamma_tail, normal_tail, student_tail
from pymc_auxspline.sampler.likelihood import log_likelihood, write_scores
from tests.helpers import assert_covers, real, sample, some_slow

QUICK = {"draws": 300, "tune": 300, "chains": 2, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}
# The levels of the parameters, on their links; what is known; and y from the far tails.
CASES = {
    "beta": ([0.0, 2.5], {}, [1e-30, 1 - 1e-15]),
    "beta_binomial": ([0.0, 2.0], {"trials": np.array(30)}, [0, 30]),
    "zero_inflated_poisson": ([1.5, 0.7], {}, [0, 200]),
    "zero_inflated_negative_binomial": ([2.0, 1.5, 0.7], {}, [0, 1000]),
    "hurdle_gamma": ([1.0, 1.0, 0.5], {}, [1e-60, 300]),
    "gev": ([0.0, -0.5, 0.1], {}, [-1.0, 40.0]),
    "genpareto": ([0.0, 0.1], {"threshold": np.array(0.0)}, [1e-9, 40.0]),
    "lognormal": ([1.0, -0.5], {}, [1e-5, 1e6]),
    "weibull": ([1.0, 0.5], {}, [1e-20, 100.0]),
}
# These are fitted in other files.
DENSITIES = CASES | {
    "normal": ([0.0, 0.0], {}, [-50.0, 50.0]),
    "student": ([0.0, 0.0, 1.5], {}, [-1e4, 1e4]),
    "poisson": ([1.0], {}, [0, 200]),
    "negative_binomial": ([1.0, 1.0], {}, [0, 200]),
    "bernoulli": ([0.5], {}, [0, 1]),
    "binomial": ([0.5], {"trials": np.array(30)}, [0, 30]),
    "gamma": ([1.0, 1.0], {}, [1e-60, 300]),
    "ordinal": ([0.3, -1.0, 0.0, 2.0], {}, [0, 3]),
    "quantile": ([0.0], {"q": np.array(0.2), "scales": np.linspace(1, 2, 30)}, [-50.0, 50.0]),
}
KINDS_OF_ROWS = [
    (name, kind)
    for name in DENSITIES
    for kind in ("plain", "weighted", "censored")
    if kind != "censored" or FAMILIES[name].functions.log_tail
    if kind != "weighted" or "weights" not in FAMILIES[name].extras
]


def test_every_family_has_a_density_to_check():
    """Those two tie their rows together, and have files of their own."""
    assert DENSITIES.keys() == FAMILIES.keys() - {"hazard", "autoregressive"}


@pytest.mark.parametrize(("name", "kind"), KINDS_OF_ROWS)
def test_the_compiled_density_is_pymcs_and_scipys(name, kind):
    family, rng, (levels, known, tails) = FAMILIES[name], np.random.default_rng(0), DENSITIES[name]
    family = Ordinal("abcd") if name == "ordinal" else family
    levels, n = np.array(levels)[:, None], 30
    y = family.law(levels + np.zeros(n), known).rvs(random_state=rng).astype(float)
    y[-2:] = tails
    if kind != "plain" and "weights" not in family.extras:
        known = known | {"repeats": rng.uniform(0.2, 3.0, n)}
    if kind == "censored":
        known = known | {"censored": np.r_[rng.integers(-1, 2, n - 2), -1.0, 1.0]}
    own, found = family.likelihood(y, known), []
    by_row = np.array([one.by_row for one in family.parameters])
    for varies in (False, False, True, True):
        own.varies[:] = by_row & (varies | (np.arange(len(levels)) == 0))
        own.rows[:] = rng.normal(0, 0.02, own.rows.shape) * own.varies[:, None]
        own.levels[:], own.summarised = levels[:, 0] + rng.normal(0, 0.02, len(levels)), False
        eta = own.rows + own.levels[:, None]
        scipys = family.pointwise(y, eta, known)
        found.append(log_likelihood(own, True) - scipys.sum())
    assert np.ptp(found) < 1e-7
    values = [LINKS[one.link].invert(e) for one, e in zip(family.parameters, eta, strict=True)]
    with pm.Model() as model:
        family.observe("y", values, known, y.astype(int) if family.discrete else y)
    # PyMC takes some upper tails from one less the lower, which loses the furthest.
    near = slice(-2 if kind == "censored" else None)
    np.testing.assert_allclose(evaluate(model.logp(sum=False)[0])[near], scipys[near], 1e-7, 1e-12)
    write_scores(own, np.flatnonzero(by_row))
    for p in np.flatnonzero(by_row):
        step = 1e-6 * np.eye(len(levels))[p, :, None]
        slope = family.pointwise(y, eta + step, known) - family.pointwise(y, eta - step, known)
        rows = slice(-2 if name == "quantile" else 0, None)  # Its corner is rounded.
        np.testing.assert_allclose(own.scores[p, rows], slope[rows] / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_the_tails_are_scipys_for_shapes_small_and_vast(side):
    def tail(law, x):
        return law.logsf(x) if side > 0 else law.logcdf(x)

    for a, b, q in itertools.product([0.05, 1, 7.5, 3e4], [0.3, 2, 1e4], [1e-12, 0.2, 0.6, 0.999]):
        x, share, t = stats.gamma(a).ppf(q), stats.beta(a, b).ppf(q), stats.t(b).ppf(q)
        assert gamma_tail(a, x, side) == pytest.approx(tail(stats.gamma(a), x), 1e-7, 1e-9)
        assert student_tail(b, t, side) == pytest.approx(tail(stats.t(b), t), 1e-7, 1e-9)
        expected = pytest.approx(tail(stats.beta(a, b), share), 1e-7, 1e-9)
        assert beta_tail(a, b, share, 1 - share, side) == expected
    for z in (-300.0, -36.0, -34.0, 0.0, 5.0):
        assert normal_tail(z, side) == pytest.approx(tail(stats.norm, z), 1e-11, 1e-15)


@pytest.mark.parametrize("name", CASES)
def test_the_mean_the_quantiles_and_the_residuals_agree_with_draws(name):
    family, rng, (levels, known, _) = FAMILIES[name], np.random.default_rng(0), CASES[name]
    eta = np.array(levels)[:, None] + np.zeros(20_000)
    y = family.law(eta, known).rvs(random_state=rng)
    assert abs(y.mean() - family.mean(eta, known)[0]) < 4.5 * stats.sem(y)
    assert stats.kstest(family.normal_scores(y, eta, known, rng), "norm").pvalue > 1e-4
    for q in (0.1, 0.5, 0.9):
        level, error = family.law(eta[:, :1], known).ppf(q)[0], 4.5 * np.sqrt(q * (1 - q) / len(y))
        assert np.mean(y < level) - error < q < np.mean(y <= level) + error


@pytest.mark.parametrize(("trials", "error"), [(7, 1e-12), (MOST_SUMMED, 1e-9), (6000, 2e-3)])
def test_the_beta_binomials_distribution_function(trials, error):
    a, b = np.array([[2.0, 900.0, 3000.0], [5.0, 400.0, 2000.0]])
    y = np.floor(trials * a / (a + b))
    expected = stats.betabinom(trials, a, b).cdf(y)
    np.testing.assert_allclose(BetaBinomialLaw(np.array(trials), a, b).cdf(y), expected, atol=error)


def simulate(name, seed=0, n=600, slope=0.0):
    """The first parameter follows a curve in x, and the second a line in w."""
    family, rng, (levels, known, _) = FAMILIES[name], np.random.default_rng(seed), CASES[name]
    frame = pd.DataFrame({"x": rng.uniform(size=n), "w": rng.uniform(-1, 1, n)})
    eta = np.array(levels)[:, None] + np.zeros(n)
    eta[0] += 0.7 * np.sin(6 * frame["x"])
    eta[1] += slope * family.parameters[1].unit * frame["w"]
    frame["y"] = family.law(eta, known).rvs(random_state=rng)
    return frame, eta, {key: int(value) for key, value in known.items()}


@pytest.mark.parametrize("name", some_slow(CASES, "zero_inflated_poisson"))
def test_a_simulated_truth_is_recovered(name):
    (frame, eta, options), family = simulate(name, slope=1.0), FAMILIES[name]
    second = family.parameters[1]
    idata = pas.gam("y ~ s(x)", frame, name, parameters={second.name: "~ w"}, **options, **QUICK)
    assert_covers(pas.predict_y(idata, frame), family.mean(eta, CASES[name][1]), 4.5)
    assert_covers(idata.posterior[f"{second.name}_w"], second.unit)
    assert second.name not in idata.posterior and pas.check(idata)["ok"].all()
    below = frame["y"].values <= pas.predict_y(idata, kind="quantile", q=0.8).mean(
        ("chain", "draw")
    )
    assert below.mean() > 0.8 - 4.5 * 0.4 / len(frame) ** 0.5
    pas.plot_effects(idata)
    curve = pas.fit(frame["x"], frame["y"], name, **options, **QUICK)
    assert pas.summary(curve).n_knots.sum() == pytest.approx(1) and len(pas.check(curve))


def test_constant_maxima_agree_with_maximum_likelihood():
    rain = real("maiquetia")
    dates = pd.to_datetime(rain.iloc[:, 0])
    maxima = rain.iloc[:, 1].groupby(dates.dt.year).max().values[:-1]
    idata = pas.gam("y ~ 1", pd.DataFrame({"y": maxima}), "gev", **QUICK | {"draws": 2000})
    shape, mu, sigma = stats.genextreme.fit(maxima, 0.0, loc=maxima.mean(), scale=maxima.std())
    for name, value in (("Intercept", mu), ("sigma", sigma), ("xi", -shape)):
        assert_covers(idata.posterior[name], value, 0.5)
    draws = idata.posterior
    level = pas.return_level(draws["sigma"], draws["xi"], 50, mu=draws["Intercept"])
    np.testing.assert_allclose(level, pas.predict_y(idata, kind="quantile", q=0.98)[..., 0])


@pytest.mark.parametrize("name", ["gev", "genpareto"])
def test_return_levels_along_x(name):
    frame, _, options = simulate(name, n=200)
    options |= {"rate": 0.01} if options else {}
    idata = pas.gam("y ~ s(x) + w", frame, name, **options, **QUICK)
    x, level = pas.plot_return_level(idata, years=20).lines[0].get_data()
    q = 1 - 1 / (20 if name == "gev" else 20 * 3.6525)
    rows = pd.DataFrame({"x": x, "w": frame["w"].median()})
    expected = pas.predict_y(idata, rows, "quantile", q=q).median(("chain", "draw"))
    np.testing.assert_allclose(level, expected)


@pytest.mark.slow
def test_a_mixture_that_only_resembles_a_family_is_not_read_as_one():
    frame, *_ = simulate("zero_inflated_poisson", n=100)
    with pm.Model():
        parts = [pm.DiracDelta.dist(1), pm.Poisson.dist(pm.math.exp(pas.Spline("f", frame["x"])))]
        pm.Mixture("y", pm.Dirichlet("w", [1.0, 1.0]), parts, observed=frame["y"])
        assert "diverging" in sample(20, tune=20, chains=1).sample_stats
        assert pas.SplineStep("f").runners[0].reading.family is None


@pytest.mark.parametrize(
    ("family", "y", "options", "message"),
    [
        ("beta", [0.0, 0.5], {}, "beta_binomial"),
        ("beta", [20.0, 0.5], {}, "outside 0 to 1"),
        ("gamma", [0.0, 2.0], {}, "hurdle_gamma"),
        ("hurdle_gamma", [-1.0, 2.0], {}, "y is negative"),
        ("hurdle_gamma", [0.0, 0.0], {}, "zero in every row"),
        ("beta_binomial", [0, 2], {}, "family='beta_binomial' needs `trials`"),
        ("zero_inflated_poisson", [0.5, 2.0], {}, "not a count"),
        ("genpareto", [1.0, 3.0], {"threshold": 2}, "below threshold"),
        ("gev", [1.0, 3.0], {"parameters": {"shape": "~ x"}}, r"'shape'.*\['sigma', 'xi'\]"),
        ("gev", [1.0, 3.0], {"parameters": {"mu": "~ x"}}, "has the main formula"),
        ("gev", [1.0, 3.0], {"parameters": "~ x"}, "not a dict"),
        ("gev", [1.0, 3.0], {"parameters": {"sigma": "~ x"}, "sigma": "~ x"}, "in both"),
        ("poisson", [1, 3], {"sigma": "~ x"}, "sigma is not a further parameter"),
    ],
)
def test_bad_input(family, y, options, message):
    with pytest.raises(ValueError, match=message):
        pas.gam_model("y ~ x", pd.DataFrame({"x": np.arange(20.0), "y": y * 10}), family, **options)


def faults():
    """Each has y, the fit, the check that must fail, its advice, and the fit that mends it."""
    rng, n = np.random.default_rng(0), 400
    frame = pd.DataFrame({"u": rng.uniform(-1, 1, n), "v": rng.uniform(-1, 1, n), "n": 30})
    frame["g"] = rng.choice(["a", "b"], n)
    u, v, noise, kept = frame["u"], frame["v"], rng.normal(0, 0.3, n), rng.random(n) > 0.35
    counts, both = rng.poisson(np.exp(1.5 + 0.5 * u)), "y ~ s(u) + s(v)"
    shares = rng.binomial(30, special.expit(u + rng.normal(size=n)))
    amounts, levels = rng.gamma(3, np.exp(u)), np.where(frame["g"] == "a", np.sin(3 * u), 0)
    return frame, {
        "zeros": (counts * kept, ("y ~ s(u)", "negative_binomial"), "zero_inflated_negative"),
        "zeros of amounts": (amounts * kept, ("y ~ s(u)", "student"), "hurdle_gamma"),
        "overdispersion": (shares, ("y ~ s(u)", "binomial"), "beta_binomial"),
        "link": (np.exp(u + v) + noise, (both,), 'link="log"'),
        "interaction": (u * v + noise, (both,), "ti(u, v)"),
        "interaction of 0 and 1": (rng.logistic(4 * u * v) > 0, (both, "bernoulli"), "ti(u, v)"),
        "interaction by level": (levels + noise, ("y ~ s(u) + g",), "s(u, by=g)"),
        "curvature": (u**2 + noise, ("y ~ u + v",), "s(u)"),
        "shape": (np.exp(u + rng.standard_t(4, n)), ("y ~ s(u)", "gamma"), "log(y)"),
        "varying sd": (
            rng.gamma(a := np.exp(2 * u + 2), 1 / a),
            (both, "gamma"),
            '"alpha": "~ s(u)"',
        ),
    }


@pytest.mark.parametrize("name", faults()[1])
def test_a_check_names_what_mends_it(name):
    frame, cases = faults()
    y, (formula, *family), advice = cases[name]
    options = {"trials": "n"} if family == ["binomial"] else {}
    table = pas.check(pas.gam(formula, frame.assign(y=y * 1), *family, **options, **QUICK))
    row = table.loc[next(key for key in table.index if name.startswith(key))]
    assert not row["ok"] and advice in row["advice"]


def test_no_check_is_no_pass():
    idata = pas.gam("y ~ 1", pd.DataFrame({"y": [0, 1] * 20}), "bernoulli", **QUICK)
    assert pas.check(idata)["ok"].to_dict() == {"any": False}
    assert pas.plot_check(idata)[0].figure.get_suptitle() == "No check applies"


def test_a_file_that_is_sorted_by_y_fails_no_check():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.integers(6, size=600), "y": rng.normal(size=600)})
    assert pas.check(pas.gam("y ~ s(x)", frame.sort_values("y"), **QUICK))["ok"].all()
