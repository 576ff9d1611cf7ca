import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_auxspline as pas
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.numerics.basis import Space
from tests import dense
from tests.helpers import wiggle

X = wiggle(40)[0]
INTERVALS = [[0.1, 0.5], [0.3, 0.8], [0.9, 0.9]]


@pytest.mark.parametrize("options", [{"c": 30}, {}, {"intercept": False}], ids=str)
def test_logp_is_the_joint_density(options):
    with pm.Model() as model:
        f = pas.Spline(
            "f", X, intervals=INTERVALS, n_knots=pm.Poisson.dist(2), loc=3.0, scale=0.5, **options
        )
    beta, gamma, n = np.array([0.3, -1.0, 2.0, 0.5, 0.7]), np.array([0.45, 0.35, 0.9]), len(X)
    beta = beta if "c" in options else np.append(beta, [0.1, -0.2, 1.1, 0.4])  # For the drift.
    point = {
        "f_z": np.array([1, 1, 0]),
        "f_gamma": gamma,
        "f_beta": beta,
        "f_c_log__": np.log(30.0),
    }
    space, knots = Space(3, True, False, False, X.min(), X.max()), np.array([0.35, 0.45])
    rows, penalty = (
        dense.design(space, knots, X),
        0 if "c" in options else 0.04 if options else 0.005,
    )
    prior = rows.T @ rows + penalty * n * dense.roughness(space, knots)
    curve = rows @ beta[:4]
    expected = stats.poisson.logpmf(2, 2) - stats.poisson.logcdf(3, 2) - np.log(3 * 0.4 * 0.5)
    expected += (
        stats.multivariate_normal.logpdf(beta[:4], cov=7.5 * np.linalg.inv(prior))
        + stats.norm.logpdf(beta[4:]).sum()
    )
    if "c" in options:
        del point["f_c_log__"]
    else:
        level = stats.norm if options else stats.cauchy
        expected += stats.lomax.logpdf(30, 0.5, scale=n) + np.log(30)
        expected += level.logpdf(curve.mean(), 0, 0.5) - stats.norm.logpdf(
            curve.mean(), 0, np.sqrt(7.5 / n)
        )
    logp = model.compile_logp()
    assert logp(point) == pytest.approx(expected)
    assert logp({**point, "f_gamma": np.array([0.45, 0.35, 0.91])}) == -np.inf
    assert logp({**point, "f_gamma": np.array([0.45, 0.45, 0.9])}) == -np.inf
    value = model.compile_fn(
        model.replace_rvs_by_values([f])[0],
        inputs=model.value_vars,
        on_unused_input="ignore",
    )
    np.testing.assert_allclose(value(point), 3.0 + curve - ("intercept" in options) * curve.mean())


def test_logp_of_a_monotone_curve_that_may_have_no_effect():
    with pm.Model() as model:
        pas.Spline("f", X, degree=1, intervals=1, monotone="decreasing", select=True, scale=0.5)
    logp, n, c = model.compile_logp(), len(X), 3e-7
    point = {**model.initial_point(), "f_beta": np.array([2e-4, 1e-4, 0.3]), "f_c_log__": np.log(c)}
    level = 2e-4 - 1e-4 * np.mean((X - X.min()) / np.ptp(X))
    expected = (
        np.log(0.75 / np.ptp(X)) + stats.norm.logpdf(0.3) + stats.cauchy.logpdf(level, 0, 0.5)
    )
    expected += np.log(
        0.5 * stats.norm.pdf(np.log(c), -15) + 0.5 * c * stats.lomax.pdf(c, 0.5, scale=n)
    )
    expected += stats.norm.logpdf(1e-4, scale=0.5 * np.sqrt(12 * c / n))
    assert logp(point) == pytest.approx(expected)
    assert logp({**point, "f_beta": np.array([1e-4, 2e-4, 0.3])}) == -np.inf


@pytest.mark.filterwarnings("error::UserWarning")
def test_prior_predictive():
    with pm.Model():
        pas.Spline(
            "f",
            X,
            degree=1,
            intervals=INTERVALS,
            n_knots=pas.ConfigurationPoisson(2),
            c=10,
            loc=[5, 0],
            scale=[2, 1],
            curves=["a", "b"],
        )
        idata = pm.sample_prior_predictive(2000, random_seed=1)
    prior, k = idata.prior, np.arange(4)
    expected = special.comb(3, k) * 2.0**k / special.factorial(k)
    assert (
        stats.chisquare(
            np.bincount(prior["f_n_knots"].values[0]), 2000 * expected / expected.sum()
        ).pvalue
        > 1e-4
    )
    squares = ((prior["f"].sel(f_curve="a") - 5) ** 2).values[0].sum(axis=1) / 40
    assert (
        stats.kstest(stats.chi2.cdf(squares, prior["f_n_knots"].values[0] + 2), "uniform").pvalue
        > 1e-4
    )
    np.testing.assert_allclose(pas.predict(idata, "f"), prior["f"])


def test_prior_draws_of_c_and_the_level():
    with pm.Model() as model:
        f = pas.Spline("f", X, scale=2.0)
    curves, c = pm.draw([f, model["f_c"]], 1000, random_seed=1)
    assert stats.kstest(curves.mean(axis=1), stats.cauchy(0, 2).cdf).pvalue > 1e-4
    assert stats.kstest(c, stats.lomax(0.5, scale=40).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("intervals", "pairs"),
    [(2, [[0, 5], [5, 10]]), ([1, 2, 7], [[1, 2], [2, 7]]), ([[4, 4], [1, 9]], [[4, 4], [1, 9]])],
)
def test_forms_of_intervals(intervals, pairs):
    with pm.Model() as model:
        pas.Spline("f", range(11), intervals=intervals)
    assert evaluate(model["f_intervals"]).tolist() == pairs


def test_intervals_every():
    assert pas.intervals_every([9, 0, 1, 2, 3, 4, 5, 6, 7, 8], 4).tolist() == [0, 4, 8, 9]
    assert pas.intervals_every([0, 0, 0, 0, 1, 2], 2).tolist() == [0, 1, 2]
    days = pd.date_range("2020-01-01", periods=5, tz="Asia/Tokyo")
    assert pas.intervals_every(days, 2).tolist() == days[::2].tolist()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([], {}, "x is empty"),
        ([2.0] * 9, {}, "x is constant"),
        ([1, 2, np.inf], {}, "infinite in row 2"),
        ([1, np.nan, 3], {}, "missing .* row 1"),
        (np.ones((4, 2)), {}, "one column"),
        ([1, 2, 3], {"ends": "free"}, "Lower `degree`"),
        (X, {"degree": 11}, "from 0 to 10"),
        (X, {"degree": 1.5}, "degree=1.5"),
        (X, {"intervals": [0.6, 0.2]}, "reversed"),
        (X, {"intervals": [[0.5, 1.5]]}, "outside the domain"),
        (X, {"intervals": 10**9}, "intervals=1000000000"),
        (X, {"intervals": 3, "n_knots": 4}, "cannot fit"),
        (X, {"n_knots": 60}, "cannot fit"),
        (X, {"n_knots": 3, "max_knots": 2}, "cannot fit"),
        (X, {"n_knots": 2, "intervals": [[0.4, 0.5]] * 2, "min_gap": 0.2}, "no way was found"),
        (X, {"n_knots": pm.Normal.dist()}, "not a prior on a count"),
        (X, {"n_knots": pm.Poisson.dist(pm.Gamma.dist(2, 1))}, "fixed parameters"),
        (X, {"period": 0}, "period=0 is not positive"),
        (X, {"period": pd.Timedelta(days=1)}, "timedelta"),
        (X, {"domain": (0.2, 1)}, "outside domain"),
        (X, {"ends": "clamped"}, "ends='clamped'"),
        (X, {"c": -1}, "c=-1"),
        (X, {"scale": 0}, "scale=0"),
        (X, {"loc": np.nan}, "loc=nan"),
        (X, {"loc": [1, 2, 3], "curves": 2}, "one for each"),
        (X, {"curves": ["a", "a"]}, "distinct names"),
        (X, {"min_gap": -1}, "negative"),
        (X, {"dims": "nowhere"}, "the model lacks"),
        (X, {"dims": "short"}, "of length 2"),
        (X, {"name": "taken"}, "'taken_z'"),
        (X, {"monotone": "up"}, "monotone='up'"),
        (X, {"monotone": "increasing", "period": 1}, "conflicts with `period`"),
        (X, {"select": True, "c": 5}, "Leave c out"),
        (X, {"pooled": True}, "needs categories"),
        (X, {"pooled": True, "by": X}, "needs categories"),
        (X, {"by": ["a"] * 39}, "by has 39 rows"),
        (X, {"by": ["a", None] * 20}, "by is missing"),
        (X, {"by": X > 0.5, "curves": 2}, "conflicts with `by`"),
        (np.arange(99), {"by": np.arange(99).astype(str)}, "pooled=True"),
        (np.arange(300_000), {}, "record=False"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(x, options, message):
    with pm.Model(coords={"short": [0, 1]}) as model:
        pm.Normal("taken_z")
        with pytest.raises(ValueError, match=message):
            pas.Spline(**{"name": "f", "x": x, **options})
    assert (list(model.named_vars), list(model.coords), model.data_vars) == (
        ["taken_z"],
        ["short"],
        [],
    )


def test_the_term_keeps_its_own_copy_of_x():
    x = X.copy()
    with pm.Model() as model:
        pas.Spline("f", x)
    np.testing.assert_array_equal(x, X)
    x[:] = 0
    np.testing.assert_array_equal(evaluate(model["f_training_x"]), X)
