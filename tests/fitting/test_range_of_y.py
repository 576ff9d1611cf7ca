"""Floors and ceilings, counts that fade, and forecasts with no hedge. The data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, special, stats

import pymc_auxspline as pas
from pymc_auxspline import compat
from pymc_auxspline.numerics.links import bounded

RUN = {"chains": 1, "tune": 200, "draws": 500, "random_seed": 1, "progressbar": False}
QUIET = RUN | {"compute_convergence_checks": False}
T = np.arange(160.0)


def median(paths):
    return paths.median(("chain", "draw")).values


def test_a_series_that_is_never_negative_is_not_forecast_below_zero():
    y = np.maximum(50 - 0.5 * T[:100] + np.random.default_rng(0).normal(0, 3, 100), 0.0)
    for hedge in (True, False):
        assert pas.forecast(pas.detect(y, **QUIET), steps=30, hedge=hedge).min() == 0.0
    free = pas.forecast(pas.detect(y, bounds=(None, None), **QUIET), steps=30, random_seed=0)
    assert median(free)[-1] == pytest.approx(-14.5, abs=4)


def test_counts_that_fade_are_fitted_as_counts():
    rate = 600 * np.exp(-0.055 * T)
    idata = pas.detect(np.random.default_rng(0).poisson(rate[:130]), **QUIET)
    assert pas.summary(idata).arguments["family"] == "poisson" and pas.changes(idata).empty
    paths = pas.forecast(idata, steps=30, random_seed=0)
    assert paths.dtype.kind == "i" and float(paths.mean()) == pytest.approx(rate[130:].mean(), 0.25)


@pytest.mark.parametrize(
    ("bounds", "inverse"),
    [
        ((10, 110), lambda eta: 10 + 100 * special.expit(eta)),
        ((10, None), lambda eta: 10 + np.exp(-eta)),
        ((None, 110), lambda eta: 110 - np.exp(-eta)),
    ],
)
def test_steady_growth_saturates(bounds, inverse, tmp_path):
    eta = 0.05 * T - 4
    y = inverse(eta + np.random.default_rng(0).normal(0, 0.1, len(T)))[:100]
    idata = pas.detect(y, bounds=bounds, **QUIET)
    assert pas.changes(idata).empty
    paths = pas.forecast(idata, steps=60, random_seed=0)
    assert (bounds[0] or 0) < paths.min() and paths.max() < (bounds[1] or np.inf)
    low, high = inverse(eta[100:] - 0.2), inverse(eta[100:] + 0.2)
    assert ((median(paths) - low) * (median(paths) - high) < 0).all()
    assert np.array_equal(idata.observed_data["y"], y)
    assert pas.predict(idata).values == pytest.approx(idata.posterior["f"].values)
    idata.to_netcdf(path := str(tmp_path / "trace.nc"), engine="h5netcdf")
    assert paths.equals(pas.forecast(compat.load_trace(path), steps=60, random_seed=0))

    found = pas.summary(idata)
    again = pas.gam(found.formula, pd.DataFrame({"y": y, "x": T[:100]}), **found.arguments, **QUIET)
    assert np.array_equal(again.posterior["f_beta"], idata.posterior["f_beta"])


def test_a_y_on_a_bound_is_fitted():
    truth = 100 * special.expit(0.1 * T - 7)
    y = np.clip(truth + np.random.default_rng(0).normal(0, 1, len(T)), 0, 100)
    assert (y == 0).any() and (y == 100).any()
    idata = pas.fit(T, y, bounds=(0, 100), log_likelihood=True, **QUIET)
    assert np.abs(pas.estimate(idata) - truth).max() < 6
    assert np.isfinite(idata.log_likelihood["y"]).all()
    assert pas.plot_curve(idata, predictive=True, forecast=[170, 180]).get_ylim()[1] > 99


@pytest.mark.parametrize("ends", [(1, 5), (1, np.inf), (-np.inf, 5)])
def test_the_derivatives_and_the_mean_of_a_bounded_transform(ends):
    link, h = bounded(*ends, 0.0, 0.0), 1e-3
    assert pickle.loads(pickle.dumps(link)) is link
    before, at, after = (link.invert(0.3 + 0.7 * v + 0.2 * v**2) for v in (-h, 0.0, h))
    expected = [at, (after - before) / (2 * h), (after - 2 * at + before) / (2 * h**2)]
    assert link.invert_series(np.array([0.3, 0.7, 0.2])) == pytest.approx(expected, rel=1e-4)
    assert link.apply(at) == pytest.approx(0.3)
    assert np.exp(-link.log_jacobian(0.3)) == pytest.approx(expected[1] / 0.7, rel=1e-4)
    mean = integrate.quad(lambda eta: link.invert(eta) * stats.norm.pdf(eta, 0.3, 0.8), -9, 9)[0]
    assert link.mean_of_inverse(np.array(0.3), 0.64) == pytest.approx(mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (5, 5)}, r"bounds=\(5, 5\) is not rising"),
        ({"bounds": 5}, "is not a pair"),
        ({"bounds": (0, np.nan)}, "bounds"),
        ({"bounds": (0, 20)}, "outside bounds.*Widen"),
        ({"bounds": (0, 50), "family": "poisson"}, "does not go with family='poisson'"),
        ({"bounds": (0, 50), "transform": "log"}, "does not go with transform='log'"),
    ],
)
def test_bad_bounds(options, message):
    with pytest.raises(ValueError, match=message):
        pas.detect(T[1:40], **options)


def test_with_no_hedge_a_forecast_is_the_models_own():
    noise = signal.lfilter([1.0], [1.0, -0.8], np.random.default_rng(0).normal(size=len(T)))
    y = 0.1 * T - 20 + noise
    idata = pas.fit(T, y, degree=1, n_knots=0, noise="ar", **QUIET | {"draws": 4000})
    rho, sigma = (idata.posterior[key].values[0, :, None] for key in ("rho", "sigma"))
    line, ahead = pas.predict(idata, x=159 + np.arange(21.0)).values[0], np.arange(1, 21)
    mean = line[:, 1:] + rho**ahead * (y[-1] - line[:, :1])
    sd = sigma * np.sqrt((1 - rho ** (2 * ahead)) / (1 - rho**2))

    def p_value(hedge):
        paths = pas.forecast(idata, steps=20, hedge=hedge, random_seed=0).values[0]
        return min(stats.kstest(one, "norm").pvalue for one in ((paths - mean) / sd).T[[0, -1]])

    assert p_value(False) > 1e-4 > p_value(True)
    with pytest.raises(ValueError, match="hedge='no'"):
        pas.forecast(idata, steps=2, hedge="no")


@pytest.mark.slow
def test_the_bands_of_forecasts_cover():
    covered = {True: [], False: []}
    for seed in range(60):
        rng = np.random.default_rng([seed, 27])
        noise = signal.lfilter([1.0], [1.0, -0.5], rng.normal(size=len(T)))
        y = rng.normal(0, 0.05) * T + 3 * (T > 60) + 2 * np.sin(np.pi * T / 6) + noise
        idata = pas.detect(y[:148], **QUIET | {"random_seed": seed, "draws": 300})
        for hedge, shares in covered.items():
            paths = pas.forecast(idata, steps=12, hedge=hedge, random_seed=seed)
            low, high = paths.quantile([0.05, 0.95], ("chain", "draw")).values
            shares.append(np.mean((low <= y[148:]) & (y[148:] <= high)))
    for shares in covered.values():  # They allow for new changes, of which these series have none.
        assert 0.9 - 3 * stats.sem(shares) < np.mean(shares) < 0.98
