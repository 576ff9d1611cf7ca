import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import dates

import pymc_auxspline as pas
from benchmarks.tools import quick_fit
from tests.helpers import sample, wiggle

X, Y, TRUTH = wiggle(200)


def drawn(ax, label):
    return next(item for item in [*ax.lines, *ax.collections] if item.get_label() == label)


def share_inside(ax, label, x, y):
    return drawn(ax, label).get_paths()[0].contains_points(np.column_stack([x, y])).mean()


def test_the_curve_with_its_bands():
    idata, ax = quick_fit(X, Y), plt.subplots()[1]
    assert pas.plot_curve(idata, "f", ax=ax, predictive=True) is ax
    x, mean = drawn(ax, "mean").get_data()
    np.testing.assert_allclose(mean, pas.estimate(idata, "f", x))
    np.testing.assert_array_equal(drawn(ax, "data").get_offsets(), np.column_stack([X, Y]))
    assert (
        share_inside(ax, "95% band", X, Y) < 0.6 < 0.88 < share_inside(ax, "95% of new y", X, Y) < 1
    )


@pytest.mark.slow
def test_the_link_is_found_and_any_likelihood_gets_a_band():
    counts = np.random.default_rng(0).poisson(np.exp(3 + TRUTH))
    with pm.Model():
        rate = pm.math.exp(pas.Spline("f", X))
        pm.Censored("y", pm.Poisson.dist(rate), None, 500, observed=counts)
        idata = sample()
        with pytest.raises(ValueError, match="sample_posterior_predictive"):
            pas.plot_curve(idata, "f", predictive=True)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, progressbar=False, random_seed=1
        )
    ax = pas.plot_curve(idata, "f", predictive=True)
    x, mean = drawn(ax, "mean").get_data()
    np.testing.assert_allclose(mean, np.exp(pas.predict(idata, "f", x)).mean(("chain", "draw")))
    assert ax.get_ylabel() == "exp(f)" and share_inside(ax, "95% of new y", X, counts) > 0.85


def test_dates_and_knots():
    days = pd.date_range("2020-01-01", periods=200, tz="Asia/Tokyo")
    idata = quick_fit(days, 2.0 * (np.arange(200) > 99) + Y - TRUTH, degree=0)
    ax = pas.plot_knots(idata, "f")
    corners = ax.collections[0].get_paths()[0].vertices
    assert abs(dates.num2date(corners[corners[:, 1].argmax(), 0]) - days[100]) < pd.Timedelta(
        days=3
    )
    assert [text.get_text() for text in ax.texts] == ["P = 1.00"]
    assert pas.plot_curve(idata, "f").get_xlim()[0] == pytest.approx(
        dates.date2num(days[0]), abs=15
    )


def test_no_change_gives_a_flat_plot():
    idata = quick_fit(X, Y - TRUTH, degree=0, n_knots=0)
    assert pas.plot_knots(idata, "f").get_title("left") == "Number of knots: 0 (1.00)"
    assert np.ptp(drawn(pas.plot_curve(idata, "f"), "mean").get_ydata()) < 1e-12


@pytest.mark.slow
def test_return_levels():
    y = 10 + np.random.default_rng(0).exponential(np.exp(1 + TRUTH / 2))
    idata = quick_fit(X, y, "genpareto", threshold=10, period=1, degree=1)
    with pytest.raises(ValueError, match="Pass rate="):
        pas.plot_return_level(idata, "f")
    ax = pas.plot_return_level(idata, "f", years=20, rate=0.05)
    x, level = drawn(ax, "predictive").get_data()
    curves = pas.predict(idata, "f", x)
    sigma, xi = np.exp(curves.sel(curve="scale", drop=True)), curves.sel(curve="shape", drop=True)
    np.testing.assert_allclose(level, pas.return_level(sigma, xi, 20, 10, 0.05, predictive=True))
    np.testing.assert_array_equal(drawn(ax, "data").get_offsets()[:, 1], y)
    assert [line.get_label() for line in pas.plot_curve(idata, "f").lines] == ["scale", "shape"]


def test_one_term_among_several_stays_on_its_scale():
    rng = np.random.default_rng(0)
    w = rng.normal(size=200)
    with pm.Model():
        logit = pas.Spline("f", X) + pas.Spline("g", w, intercept=False)
        pm.Bernoulli("y", logit_p=logit, observed=rng.logistic(2 * TRUTH + w) > 0)
        ax = pas.plot_curve(idata := sample(200))
    x, mean = drawn(ax, "mean").get_data()
    np.testing.assert_allclose(mean, pas.estimate(idata, "f", x=x))
    assert ax.get_ylabel() == "f" and "data" not in ax.get_legend_handles_labels()[1]
