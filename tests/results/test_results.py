import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_auxspline as pas
from benchmarks import no_change
from benchmarks.tools import quick_fit
from pymc_auxspline import compat
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.numerics.basis import Space
from tests import dense
from tests.helpers import assert_covers, real, sample, wiggle

X, Y, TRUTH = wiggle(150)
T = np.arange(1.0, 201)
BROKEN = np.where(T < 70.5, 2 + 0.05 * T, np.where(T < 140.5, 12 - 0.05 * T, 0.02 * T))
NOISE = np.random.default_rng(0).normal(0, 0.2, 200)


@pytest.fixture(scope="module")
def smooth():
    return quick_fit(X, Y, chains=2, draws=300)


@pytest.fixture(scope="module")
def broken(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("traces") / "broken.nc")
    idata = quick_fit(T, BROKEN + NOISE, degree=1, jumps=True, min_gap=10, chains=2, draws=400)
    idata.to_netcdf(path, engine="h5netcdf")
    return compat.load_trace(path)


def test_predict(smooth):
    at_data = pas.predict(smooth, "f")
    assert at_data.dims == ("chain", "draw", "point")
    np.testing.assert_allclose(at_data, smooth.posterior["f"], atol=1e-12)
    x = np.array([-0.5, 0.2, 0.77, 1.5])
    for order in (1, 2):
        above, below = (pas.predict(smooth, "f", x + h, order - 1).values for h in (1e-7, -1e-7))
        np.testing.assert_allclose(
            pas.predict(smooth, "f", x, order), (above - below) / 2e-7, atol=1e-2
        )
    assert_covers(pas.predict(smooth, "f", 0.5, derivative=1), 6 * np.cos(3))
    np.testing.assert_allclose(pas.estimate(smooth, "f"), at_data.mean(("chain", "draw")))


def test_free_ends_continue_their_polynomials():
    idata = quick_fit(X, X**3 + 1e-4 * (Y - TRUTH), ends="free", n_knots=0, draws=200)
    assert_covers(pas.predict(idata, "f", [-1.0, 2.0]), [-1, 8])


def test_map_is_least_squares_at_the_papers_best_knots():
    with pm.Model():
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        f = pas.Spline(
            "f",
            X,
            scale=sigma,
            c=100,
            intervals=8,
            ends="free",
            n_knots=pas.ConfigurationPoisson(3),
        )
        pm.Normal("y", f, sigma, observed=Y)
        idata = sample(150, chains=1, step=[pas.AddDeleteSwapStep(f), pas.KnotLocationStep(f)])
    scores, curves = [], []
    for z, gamma in zip(
        idata.posterior["f_z"].values[0], idata.posterior["f_gamma"].values[0], strict=True
    ):
        rows = dense.design(
            Space(3, False, False, False, X.min(), X.max()), np.sort(gamma[z == 1]), X
        )
        curves.append(rows @ np.linalg.lstsq(rows, Y)[0])
        scores.append(
            -rows.shape[1] / 2 * np.log(101)
            - 75 * np.log(Y @ Y - 100 / 101 * Y @ curves[-1])
            + stats.poisson.logpmf(z.sum(), 3)
        )
    np.testing.assert_allclose(
        pas.estimate(idata, "f", method="map"), curves[np.argmax(scores)], atol=1e-7
    )


@pytest.mark.parametrize("options", [{"monotone": "increasing"}, {"by": np.arange(60) % 2 == 0}])
def test_map_under_normal_noise_heeds_the_fit_of_any_kind_of_term(options):
    """With the knots and c fixed, the density is the likelihood but for a nearly flat prior."""
    x = np.linspace(0, 1, 60)
    y = np.random.default_rng(0).normal(3 * x, 0.2)
    with pm.Model():
        pm.Normal("y", pas.Spline("f", x, degree=1, n_knots=0, c=1e9, **options), 0.2, observed=y)
        idata = sample(100, chains=1)
    log_likelihood = -0.5 * (((y - idata.posterior["f"].values[0]) / 0.2) ** 2).sum(axis=1)
    assert np.ptp(idata.sample_stats["f_log_posterior"].values[0] - log_likelihood) < 1e-3
    assert np.ptp(log_likelihood) > 1


def test_map_of_counts_is_a_draw_that_fits_well():
    y = np.random.default_rng(0).poisson(np.exp(2 + TRUTH))
    idata = quick_fit(X, y, "poisson")
    draws, best = idata.posterior["f"].values[0], pas.estimate(idata, "f", method="map").values
    assert np.abs(draws - best).max(axis=1).min() < 1e-9
    fit = draws @ y - np.exp(draws).sum(axis=1)
    assert best @ y - np.exp(best).sum() > np.quantile(fit, 0.25)


def test_counts_and_probabilities(smooth):
    z, gamma = smooth.posterior["f_z"].values, smooth.posterior["f_gamma"].values
    counts = pas.knot_count(smooth, "f")
    assert counts.sum() == pytest.approx(1) and counts[3] == np.mean(z.sum(axis=-1) == 3)
    assert (
        pas.knot_probability(smooth, "f", 0.2, 0.4)
        == ((z == 1) & (gamma >= 0.2) & (gamma <= 0.4)).any(axis=-1).mean()
    )


@pytest.mark.parametrize("degree", range(4))
def test_coefficients_rebuild_the_curve(degree):
    x = 4 * X - 2
    idata = quick_fit(
        x,
        Y + 7,
        degree=degree,
        intervals=[[-1.5, -0.6], [-1.2, -0.3], [0.4, 1.5]],
        n_knots=pm.DiscreteUniform.dist(2, 3),
        draws=3,
    )
    for basis in ("truncated", "relative"):
        found = pas.coefficients(idata, "f", basis)
        for draw in range(3):
            one = idata.posterior.isel(chain=0, draw=draw)
            rows = evaluate(pas.design_matrix(x, one["f_gamma"], one["f_z"], degree, basis))
            np.testing.assert_allclose(
                rows @ np.append(found["alpha"][0, draw], found["eta"][0, draw]),
                one["f"],
                atol=1e-8,
            )


def test_knots_segments_and_changes_of_a_broken_line(broken):
    table = pas.knots(broken, "f")
    assert table.columns.tolist() == ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(table["mean"], [70.5, 140.5], atol=0.1)
    np.testing.assert_allclose(table["sd"], 12**-0.5, atol=0.05)  # Uniform between two points.
    pieces = pas.segments(broken, "f")
    for key, truth in (("intercept", [2, 12, 0]), ("slope", [0.05, -0.05, 0.02])):
        assert (np.abs(pieces[key] - truth) < 4 * pieces[f"{key}_sd"]).all()
    np.testing.assert_allclose(pieces["level_change"], [np.nan, 2.95, -2.165], atol=0.3)
    np.testing.assert_allclose(pieces["slope_change"], [np.nan, -0.1, 0.07], atol=0.01)
    found = pas.changes(broken, "f").sort_values("location")
    np.testing.assert_allclose(
        found[["location", "probability", "size", "p_increase"]],
        [[70.5, 1, 2.95, 1], [140.5, 1, -2.165, 0]],
        atol=0.3,
    )
    eta = pas.coefficients(broken, "f")["eta"].sum("interval").mean(("chain", "draw"))
    np.testing.assert_allclose(eta, [2.95 - 2.165, -0.03], atol=0.3)


def test_two_close_changes_are_two_rows():
    found = pas.changes(
        quick_fit(T, 3.0 * ((T > 100) & (T < 104)) + NOISE, degree=0), "f"
    ).sort_values("location")
    np.testing.assert_allclose(found[["location", "size"]], [[100.5, 3], [103.5, -3]], atol=0.4)


@pytest.mark.slow
def test_forty_steps():
    assert no_change.steps_found(degree=0) == (40, 40)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1])
def test_noise_has_no_changes(degree):
    assert no_change.false_alarms(degree, 20) <= 2  # At a rate of 2%, three has a chance of 0.007.
    idata = quick_fit(T, NOISE, degree=degree)
    assert pas.changes(idata, "f").empty and pas.knots(idata, "f").empty
    assert len(pas.segments(idata, "f")) == 1
    assert "none" in str(pas.summary(idata, "f"))


@pytest.mark.parametrize("bounds", [(None, None), (0.5, 0.7), (-0.3, 0.1), (0.9, 1.6)])
def test_peak(smooth, bounds):
    found = pas.peak(smooth, "f", *bounds)
    x = np.linspace(bounds[0] or X.min(), bounds[1] or X.max(), 4001)
    corners = X.min() + np.ptp(X) * np.array([-1 / 3, 0, 1, 4 / 3])  # Of the continuation.
    x = np.union1d(x, np.clip(corners, x[0], x[-1]))
    draws = pas.predict(smooth, "f", x).values
    np.testing.assert_allclose(found["height"], draws.max(axis=-1), atol=1e-5)
    np.testing.assert_allclose(found["location"], x[draws.argmax(axis=-1)], atol=1e-3)


def test_a_change_on_the_seam_of_a_cycle():
    x = 3 * X
    idata = quick_fit(x, 2.0 * (x % 1 < 0.4) + Y - TRUTH, degree=0, period=1)
    assert pas.knot_probability(idata, "f", 0.95, 0.05) > 0.99
    for places in (pas.knots(idata, "f")["mean"], pas.changes(idata, "f")["location"]):
        np.testing.assert_allclose(np.sort((places + 0.1) % 1), [0.1, 0.5], atol=0.02)
    np.testing.assert_allclose(np.sort(pas.segments(idata, "f")["intercept"]), [0, 2], atol=0.1)
    np.testing.assert_allclose(
        pas.predict(idata, "f", [-0.8, 7.2]), pas.predict(idata, "f", [0.2, 0.2])
    )
    assert float(pas.peak(idata, "f", 0.8, 0.2)["height"].mean()) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_in_and_out(zone, tmp_path):
    days = pd.date_range("2021-01-01", periods=200, tz="UTC").tz_convert(zone)
    fitted = quick_fit(
        pd.Series(days), 5 - 0.1 * np.abs(T - 101) + NOISE, degree=1, min_gap=pd.Timedelta(weeks=2)
    )
    fitted.to_netcdf(str(tmp_path / "trace.nc"), engine="h5netcdf")
    idata, close = compat.load_trace(str(tmp_path / "trace.nc")), pd.Timedelta(days=2)
    for place in (
        pas.knots(idata, "f")["mean"][0],
        pas.changes(idata, "f")["location"][0],
        pas.segments(idata, "f")["end"][0],
    ):
        assert abs(place - days[100]) < close and str(place.tz) == str(zone)
    assert (
        abs(pas.peak(idata, "f")["location"].values[0, 0] - np.datetime64("2021-04-11")) < 2 * close
    )
    np.testing.assert_allclose(pas.segments(idata, "f")["slope"], [0.1, -0.1], atol=0.005)
    assert pas.knot_probability(idata, "f", days[95], days[105]) > 0.99
    at = pas.predict(idata, "f", days[:2])["x"]
    assert at.values.tolist() == days[:2].as_unit("us").values.astype(at.dtype).tolist()
    assert 18628 <= float(idata.posterior["f_gamma"].min()) < 18629
    with pytest.raises(ValueError, match="Give timestamps"):
        pas.predict(idata, "f", [2021])


def test_known_change_points():
    nile = real("nile")
    idata = quick_fit(nile["year"], nile["flow"], degree=0, chains=2)
    assert (
        pas.knot_count(idata, "f").idxmax() == 1
        and pas.knot_probability(idata, "f", 1895, 1903) > 0.9
    )
    band = real("stagnant")
    idata = quick_fit(band["log_flow"], band["log_height"], degree=1, n_knots=1, chains=2)
    # Another prior gave the known answers, so they are held to half of their posterior sd.
    np.testing.assert_allclose(
        pas.knots(idata, "f").loc[0, ["mean", "sd"]], [0.026, 0.032], atol=0.016
    )
    np.testing.assert_allclose(pas.segments(idata, "f")["slope"], [-0.417, -1.015], atol=0.008)
    coal = real("coal_yearly")
    first = pas.changes(quick_fit(coal["year"], coal["disasters"], "poisson", degree=0), "f").iloc[
        0
    ]
    assert first["lower"] < 1891 < first["upper"] and first["p_increase"] < 0.01


def test_summary_warns_of_chains_in_different_modes(smooth):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        healthy = pas.summary(smooth, "f")
    assert (
        healthy.diagnostics.loc["curve", "ess"] > 200 and 0 < healthy.acceptance["birth_death"] < 1
    )
    assert f"most probably {pas.knot_count(smooth, 'f').idxmax()}" in str(healthy)
    stuck = quick_fit(X, Y, chains=2, draws=300)
    stuck.posterior["f_beta"].values[1] += 0.2
    with pytest.warns(UserWarning, match="chains disagree"):
        pas.summary(stuck, "f")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata: pas.predict(idata, "g"), "Give one of 'f'"),
        (lambda idata: pas.predict(idata.posterior, "f"), "constant_data"),
        (lambda idata: pas.predict(idata, "f", [np.nan]), "missing or infinite"),
        (lambda idata: pas.predict(idata, "f", pd.Timestamp(0)), "x held numbers"),
        (lambda idata: pas.predict(idata, "f", np.zeros(3_000_000)), "shorter x"),
        (lambda idata: pas.estimate(idata, "f", method="mean"), "method='mean'"),
        (lambda idata: pas.knots(idata, "f", 90), "never visited"),
        (lambda idata: pas.segments(idata, "f"), "not lines"),
        (lambda idata: pas.knot_probability(idata, "f", 1, 0), "Exchange them"),
        (
            lambda idata: pas.coefficients(quick_fit(X - 0.5, Y, draws=2), "f", "relative"),
            "lets it be zero",
        ),
    ],
)
def test_bad_input(smooth, call, message):
    with pytest.raises(ValueError, match=message):
        call(smooth)


def test_return_level():
    xi = xr.DataArray([[-0.2, 0.0, 1e-12, 0.3]], dims=("chain", "draw"))
    years = xr.DataArray([10.0, 50.0], dims="years")
    levels = pas.return_level(8.0, xi, years, 30, 0.01)
    expected = stats.genpareto.isf(1 / (3.6525 * years.values), xi.values[..., None], 30, 8)
    np.testing.assert_allclose(levels.transpose("chain", "draw", "years"), expected)
    level = pas.return_level(8.0, xi, years, 30, 0.01, predictive=True)
    chance = 0.01 * stats.genpareto.sf(level.values, xi.values.T, 30, 8).mean(axis=0)
    np.testing.assert_allclose(chance, 1 / (365.25 * years))
    assert pas.return_level(8.0, xi.values[0], 50, 30, 0.01, predictive=True) == pytest.approx(
        float(level[1])
    )
    for arguments, message in (
        ((8, 0.1, 0.1, 30, 0.01), "too short"),
        ((-1, 0.1, 50, 30, 0.01), "sigma=-1"),
        ((8, 0.1, 50, 30, 2), "rate=2"),
    ):
        with pytest.raises(ValueError, match=message):
            pas.return_level(*arguments)
