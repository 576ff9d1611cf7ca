import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_auxspline as pas
from pymc_auxspline.model.graphs import evaluate

Y = np.array([-np.inf, -30.0, -3.0, 0.5, 1.0, 5.9, 40.0, 900.0, np.inf])


@pytest.mark.parametrize("xi", [-0.4, -1e-9, 0.0, 1e-5, 0.3, 1.5])
def test_it_is_scipys_law(xi):
    ours, theirs = pas.GenExtreme.dist(1.0, 2.0, xi), stats.genextreme(-xi, 1.0, 2.0)
    np.testing.assert_allclose(evaluate(pm.logp(ours, Y))[1:-1], theirs.logpdf(Y[1:-1]), 1e-9)
    np.testing.assert_allclose(evaluate(pm.logcdf(ours, Y)), theirs.logcdf(Y), 1e-9)
    np.testing.assert_allclose(evaluate(pm.logccdf(ours, Y)), theirs.logsf(Y), 1e-9, 1e-15)
    q = np.array([0.0, 1e-12, 0.3, 1 - 1e-9, 1.0])
    np.testing.assert_allclose(evaluate(pm.icdf(ours, q)), theirs.ppf(q), 1e-9)


def test_its_gradient_is_smooth_through_zero():
    xi = pt.dscalar()
    slope = pytensor.grad(pm.logp(pas.GenExtreme.dist(0.0, 1.0, xi), 2.0), xi)
    found = [evaluate(slope, {xi: np.array(one)}) for one in (-1e-7, 0.0, 1e-7, 4.99e-4, 5.01e-4)]
    np.testing.assert_allclose(found[:3], -2.0 * np.exp(-2.0), 1e-5)
    assert abs(found[4] - found[3]) < 1e-5


def test_draws_and_the_transform_keep_to_the_support():
    law = stats.genextreme(0.3, 1.0, 2.0)
    draws = pm.draw(pas.GenExtreme.dist(1.0, 2.0, -0.3, shape=5000), random_seed=1)
    assert stats.kstest(draws, law.cdf).pvalue > 1e-4
    with pm.Model() as model:
        pas.GenExtreme("x", 1.0, 2.0, -0.3)
    found = evaluate(model.logp(), {model.value_vars[0]: np.array(0.7)})
    assert found == pytest.approx(stats.gumbel_r.logpdf(0.7))


def test_return_levels_of_maxima():
    mu, sigma, xi = np.array([[10.0, 11.0, 9.0], [2.0, 3.0, 2.5], [0.2, 0.0, -0.1]])
    law = stats.genextreme(-xi, mu, sigma)
    np.testing.assert_allclose(
        pas.return_level(sigma, xi, 10, mu=mu, per_year=12), law.isf(1 / 120)
    )
    level = pas.return_level(sigma, xi, 50, mu=mu, predictive=True)
    assert law.sf(level).mean() == pytest.approx(1 / 50)
    for arguments, message in (({"rate": 0.1}, "or else mu"), ({"per_year": 0.01}, "one block")):
        with pytest.raises(ValueError, match=message):
            pas.return_level(sigma, xi, 50, mu=mu, **arguments)
