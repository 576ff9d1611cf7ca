import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pymc_auxspline as pas
from tests.helpers import mean_and_error, real, sample

XI = np.array([-1.3, -0.4, -1e-4, -1e-12, 0.0, 1e-12, 9e-4, 0.2, 2.0])[:, None]


def test_agrees_with_scipy():
    ours, theirs = pas.GenPareto.dist(1.0, 2.0, XI), stats.genpareto(XI, 1.0, 2.0)
    y, q = (
        np.array([0.0, 1.0, 1.001, 2.3, 5.5, 40.0, np.inf]),
        np.array([0, 1e-9, 0.3, 0.999, 1, 1.5]),
    )
    found = pytensor.function([], [pm.logp(ours, y), pm.logcdf(ours, y), pm.icdf(ours, q)])()
    np.testing.assert_allclose(found[0], theirs.logpdf(y), rtol=1e-10)
    np.testing.assert_allclose(found[1], theirs.logcdf(y), rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(found[2], theirs.ppf(q), rtol=1e-10)


def test_draws_and_support_point():
    draws = pm.draw(pas.GenPareto.dist(1.0, 2.0, XI, shape=(len(XI), 2000)), random_seed=1)
    assert stats.kstest(stats.genpareto(XI, 1.0, 2.0).cdf(draws).ravel(), "uniform").pvalue > 1e-4
    with pm.Model() as model:
        pas.GenPareto("y", 1.0, 2.0, -0.4, default_transform=None)
    assert model.initial_point()["y"] == pytest.approx(stats.genpareto.median(-0.4, 1, 2))


def test_gradient_is_smooth_through_zero_and_finite_outside():
    xi, y = pt.dscalar(), pt.dscalar()
    slope = pytensor.function([xi, y], pytensor.grad(pm.logp(pas.GenPareto.dist(0, 1, xi), y), xi))
    for near in (-1e-9, 0.0, 1e-9):
        assert slope(near, 3.0) == pytest.approx(1.5)  # y**2 / 2 - y
    assert slope(0.999e-3 / 3, 3.0) == pytest.approx(slope(1.001e-3 / 3, 3.0), rel=1e-4)
    assert np.isfinite(slope(-0.5, 3.0))


def test_as_a_prior():
    with pm.Model():
        pas.GenPareto("y", 1.0, 2.0, -0.4)
        mean, error = mean_and_error(sample(1000, step=pm.Slice()).posterior["y"])
    assert abs(mean - (1 + 2 / 1.4)) < 4.5 * error


@pytest.mark.parametrize(
    ("name", "threshold", "scale", "shape"),
    [("maiquetia", 20, 15.580, 0.109), ("rain_sw_england", 30, 7.44, 0.184)],
)
def test_known_stationary_fits(name, threshold, scale, shape):
    data = real(name)
    rain = (data[data["date"] < "1999"] if name == "maiquetia" else data)["rain_mm"].to_numpy()
    p = pt.dvector()
    loss = -pm.logp(pas.GenPareto.dist(threshold, pt.exp(p[0]), p[1]), rain[rain > threshold]).sum()
    best = optimize.minimize(
        pytensor.function([p], [loss, pytensor.grad(loss, p)]), [2.5, 0.1], jac=True
    )
    assert np.exp(best.x[0]) == pytest.approx(scale, abs=0.01)
    assert best.x[1] == pytest.approx(shape, abs=0.001)
    assert name == "maiquetia" or best.fun == pytest.approx(485.1, abs=0.05)
