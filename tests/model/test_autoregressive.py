import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_auxspline as pas
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.numerics.autoregression import WIDTHS
from tests import dense
from tests.helpers import assert_same_mean, sample

RNG = np.random.default_rng(0)
TIME = RNG.permutation([0, 2, 4, 6, 8, 9, 13, 15, 17.5, 30, 32, 34])
(MU, Y), SDS = RNG.normal(size=(2, 12)), RNG.uniform(0.5, 2, 12)


def covariance(rho):
    return 1.5**2 / (1 - rho**2) * rho ** (np.abs(TIME - TIME[:, None]) / 2)


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.99])
def test_logp_is_that_of_the_continuous_process(rho):
    expected = stats.multivariate_normal.logpdf(Y, MU, covariance(rho))
    for time in (TIME, pd.Timestamp("2020-01-01") + pd.to_timedelta(TIME, "h")):
        found = evaluate(pm.logp(pas.ARNormal.dist(MU, 1.5, rho, time), Y).sum())
        assert found == pytest.approx(expected, abs=1e-5)


def test_logp_with_a_negative_rho_uneven_sds_and_outliers():
    classes = np.array([0, 0, 2, 0, 0, 0, 1, 0, 0, 0, 0, 0])
    expected = stats.multivariate_normal.logpdf(
        Y, MU, dense.correlated(TIME, SDS, -0.6, WIDTHS[classes])
    )
    found = evaluate(pm.logp(pas.ARNormal.dist(MU, SDS, -0.6, TIME, classes), Y).sum())
    assert found == pytest.approx(expected)


def test_the_gradient_is_finite_at_no_correlation():
    rho = pt.dscalar()
    slope = pytensor.grad(pm.logp(pas.ARNormal.dist(MU, 1.5, rho, TIME), Y).sum(), rho)
    assert np.isfinite(slope.eval({rho: 0.0}, mode="FAST_COMPILE"))


def test_draws_have_that_covariance():
    draws = pm.draw(pas.ARNormal.dist(MU, 1.5, 0.7, TIME, shape=(4000, 12)), random_seed=1)
    white = np.linalg.solve(np.linalg.cholesky(covariance(0.7)), (draws - MU).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(12), atol=4.5 * (2 / 4000) ** 0.5)
    assert pm.draw(pas.ARNormal.dist(0, 1, 0.5, shape=7), random_seed=1).shape == (7,)


def test_the_pointwise_likelihood_is_of_each_value_given_the_rest():
    with pm.Model():
        mean = pas.Spline("f", TIME, degree=0, n_knots=0)
        pas.ARNormal("y", mean, SDS, 0.7, TIME, observed=Y)
        idata = sample(3, tune=3, chains=1)
        pm.compute_log_likelihood(idata, progressbar=False)
    precision = np.linalg.inv(dense.correlated(TIME, SDS, 0.7))
    pulls = (Y - idata.posterior["f"].values[0]) @ precision / precision.diagonal()
    expected = stats.norm.logpdf(pulls, scale=precision.diagonal() ** -0.5)
    np.testing.assert_allclose(idata.log_likelihood["y"][0], expected)


def test_the_chances_of_the_outliers_sum_to_one():
    value = pt.vector(dtype="int8")
    logp = pm.logp(pas.Outliers.dist([3, 0, 1, 2]), value)
    chances = [
        np.exp(evaluate(logp, {value: np.int8(one)}))
        for one in itertools.product(range(5), repeat=4)
    ]
    assert sum(chances) == pytest.approx(1.0) and min(chances) == 0.0


@pytest.mark.slow
def test_rho_and_the_outliers_against_a_sum_over_all_their_values():
    time, y = np.arange(7.0), np.array([0.3, 0.8, 6.0, 0.9, -0.2, -2.9, 0.1])
    with pm.Model():
        rho = pm.Uniform("rho", -0.9, 0.9)
        mean = pas.Spline("f", time, degree=0, n_knots=0, c=7)
        pas.ARNormal("y", mean, 0.5, rho, time, pas.Outliers("outlier", time), observed=y)
        posterior = sample(8000).posterior
    value, rows = pt.vector(dtype="int8"), []
    prior = pm.logp(pas.Outliers.dist(time), value)
    for classes in itertools.product(range(4), repeat=7):
        if np.count_nonzero(classes) <= 3 and np.isfinite(
            log := evaluate(prior, {value: np.int8(classes)})
        ):
            for rho in np.linspace(-0.9, 0.9, 19)[1::2]:
                total = dense.correlated(time, 0.5, rho, WIDTHS[list(classes)]) + 1.0
                weight = (
                    np.exp(log - y @ np.linalg.solve(total, y) / 2) / np.linalg.det(total) ** 0.5
                )
                rows.append([weight, rho, classes[2] > 0, classes[5] > 0])
    rows = np.array(rows)
    exact = rows[np.random.default_rng(0).choice(len(rows), 10**5, p=rows[:, 0] / rows[:, 0].sum())]
    assert_same_mean(posterior["rho"], exact[None, :, 1])
    assert_same_mean(posterior["outlier"][..., [2, 5]] > 0, exact[None, :, 2:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": [1, 2, 2]}, "distinct times"),
        ({"rho": 1.0}, "between -1 and 1"),
        ({"mu": MU, "time": [1, 2]}, "lengths"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        pas.ARNormal.dist(**options)


@pytest.mark.parametrize("rho", [0.7, -0.6])
def test_each_level_of_by_has_an_independent_series(rho):
    rng = np.random.default_rng(0)
    by, time = np.tile(list("abc"), 5), np.repeat([0.0, 2, 4, 6, 10], 3)
    order = rng.permutation(15)
    by, time, y = by[order], time[order], rng.normal(size=15)
    apart = np.abs(np.subtract.outer(time, time)).astype(int) // 2
    covariance = rho**apart * np.equal.outer(by, by) * 1.5**2 / (1 - rho**2)
    law = pas.ARNormal.dist(0.3, 1.5, rho, time, by=by)
    expected = stats.multivariate_normal(np.full(15, 0.3), covariance).logpdf(y)
    assert pm.logp(law, y).sum().eval() == pytest.approx(expected)
    drawn = np.cov(pm.draw(law, 4000, random_seed=0).T)
    assert np.abs(drawn - covariance).max() < 4.5 * covariance[0, 0] * np.sqrt(2 / 4000)


def test_by_needs_a_time_that_is_distinct_within_each_level():
    with pytest.raises(ValueError, match="Pass time= too"):
        pas.ARNormal.dist(by=["a", "b"])
    with pytest.raises(ValueError, match="repeats an earlier value in row 2"):
        pas.ARNormal.dist(time=[1, 1, 1], by=["a", "b", "a"])
    with pytest.raises(ValueError, match="by has 2 rows and time has 3"):
        pas.ARNormal.dist(time=[1, 2, 3], by=["a", "b"])
