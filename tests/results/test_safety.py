"""The curve where there are no data, and results on traces that were cut, resampled or dated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_auxspline as pas
from benchmarks import faults, regressions
from benchmarks.tools import quick_fit
from pymc_auxspline import compat
from tests.helpers import sample, wiggle

X, Y, TRUTH = wiggle(120)


@pytest.fixture(scope="module")
def fitted():
    return quick_fit(X, Y, chains=2, draws=300)


@pytest.mark.parametrize(
    "options",
    [{}, {"degree": 1}, {"degree": 5}, {"period": 1.05}, {"degree": 1, "jumps": True}],
    ids=str,
)
def test_the_band_in_a_gap_is_bounded(options):
    kept = np.abs(X - 0.5) > 1 / 6
    draws = pas.predict(
        quick_fit(X[kept], Y[kept], chains=2, **options), x=np.linspace(1 / 3, 2 / 3)
    )
    assert np.abs(draws.quantile([0.025, 0.975], ("chain", "draw"))).max() < 5


@pytest.mark.parametrize("name", ["swiss", "Cars93"])
def test_held_out_rows_of_skewed_data_get_sane_values(name):
    frame = regressions.load(*next(one[:4] for one in regressions.TUNED_ON if one[1] == name))
    means = regressions.cross_validate(frame, "normal", tune=200, draws=500)
    assert np.mean((means - frame["y"]) ** 2) < frame["y"].var()
    assert np.abs(means - frame["y"].mean()).max() < np.ptp(frame["y"])


def test_beyond_the_data_the_mean_follows_a_chord_and_the_band_widens(fitted):
    kinked = quick_fit(X, Y, degree=1)
    for idata, gone in ((fitted, np.array([0.05, 0.3])), (kinked, np.array([0.05, 0.3, 0.7, 1.0]))):
        width, span = np.ptp(X), np.clip(gone, 1 / 3, 1)
        for end, side in ((X.max(), 1), (X.min(), -1)):
            at_end, back = (pas.predict(idata, x=end - side * width * s).values for s in (0, span))
            draws = pas.predict(idata, x=end + side * width * np.r_[gone, 3.0]).values
            drift = (draws[..., :-1] - at_end - gone * (at_end - back) / span) / gone
            np.testing.assert_allclose(drift, np.repeat(drift[..., :1], len(gone), -1), atol=1e-6)
            assert abs(drift.mean()) < 4.5 * drift.std() / 600**0.5
            assert (np.diff(draws.std((0, 1))) > 0).all()


def test_a_curve_that_has_flattened_stays_nearly_flat():
    idata, far = (
        quick_fit(X, np.log(X + 0.01) + 0.1 * (Y - TRUTH)),
        np.array([-2.0, 1.2, 2.0, 12.0]),
    )
    assert np.abs(pas.estimate(idata, x=far[1:]) - np.log(far[1:])).max() < 1.0
    for order in (1, 2):
        above, below = (
            pas.predict(idata, x=far + h, derivative=order - 1).values for h in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(
            pas.predict(idata, x=far, derivative=order), (above - below) / 2e-5, atol=1e-6
        )


def test_a_line_goes_on_as_a_line():
    idata = quick_fit(X, 2 * X + 0.01 * (Y - TRUTH), n_knots=0)
    np.testing.assert_allclose(pas.estimate(idata, x=[-4.0, 1.2, 6.0]), [-8, 2.4, 12], atol=0.02)


@pytest.mark.parametrize("options", [{"c": 100}, {"ends": "natural"}], ids=str)
def test_natural_ends_that_were_asked_for_go_straight_on(options):
    idata = quick_fit(X, Y, draws=20, **options)
    end, slope = (pas.predict(idata, "f", X.max(), order).values for order in (0, 1))
    np.testing.assert_allclose(pas.predict(idata, "f", X.max() + 2), end + 2 * slope)


def test_one_chain_and_resampled_draws(fitted):
    whole, picks = pas.predict(fitted).values, np.random.default_rng(0).integers(300, size=500)
    for idata, expected in (
        (fitted.sel(chain=1), whole[1:]),
        (fitted.isel(draw=picks), whole[:, picks]),
    ):
        np.testing.assert_array_equal(pas.predict(idata), expected)
        assert np.abs(pas.estimate(idata, method="map") - TRUTH).max() < 0.4
        assert pas.summary(idata).warnings == [] and pas.check(idata)["ok"].all()
        pas.plot_curve(idata, predictive=True)


def test_a_trace_in_zarr():
    zarr = pytest.importorskip("zarr")
    from pymc.backends.zarr import ZarrTrace

    try:
        store = ZarrTrace(store=zarr.storage.MemoryStore())
    except RuntimeError as error:
        pytest.skip(f"This PyMC cannot use this zarr: {error}")
    with pm.Model():
        pm.Normal("y", pas.Spline("f", X), pm.HalfNormal("sigma"), observed=Y)
        idata = sample(100, tune=50, trace=store)
    assert np.abs(pas.estimate(idata, method="map") - TRUTH).max() < 0.4
    assert 0 < pas.summary(idata).acceptance["slide"] < 1


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "Europe/Paris"])
def test_whatever_dates_come_out_go_back_in_and_can_be_saved(zone, tmp_path):
    hours = pd.date_range("2021-10-29", periods=120, freq="h", tz=zone)  # Paris changes its clocks.
    idata = quick_fit(hours, Y[np.argsort(X)], draws=20)
    curve, top = pas.estimate(idata), pas.peak(idata)
    for name, result in (("curve", curve.to_dataset()), ("top", top)):
        result.to_netcdf(tmp_path / name, engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "curve", engine="h5netcdf")
    for x in (curve["x"], curve["x"].values, saved["x"], saved["x"].values, hours.values, hours):
        np.testing.assert_allclose(pas.estimate(idata, x=x), curve)
    for x in (top["location"][0], top["location"].values[0], list(top["location"].values[0])):
        np.testing.assert_allclose(pas.predict(idata, x=x).values[0].diagonal(), top["height"][0])
    np.testing.assert_allclose(pas.estimate(idata, x=pd.Timestamp("2021-10-29 05:00")), curve[5])


def test_the_rise_and_the_fall_of_a_spike_are_two_rows():
    for seed in range(3):
        y = faults.spikes(np.random.default_rng(seed), 200)[0]
        table = pas.changes(quick_fit(np.arange(200), y, degree=0)).set_index("first")
        rises = table.loc[[30, 31, 140, 141, 170, 171], "p_increase"]
        # If one draw in the 1,000 is expected to have a stray knot there, five have a chance of
        # 0.004.
        np.testing.assert_allclose(rises, [1, 0, 0, 1, 1, 0], atol=0.0045)


def test_first_is_in_the_type_of_x(tmp_path):
    months = pd.period_range("2019-01", periods=60, freq="M")
    quick_fit(months, (months >= "2021-07") + 0.3 * (Y - TRUTH)[:60], degree=0).to_netcdf(
        str(tmp_path / "t"), engine="h5netcdf"
    )
    row = pas.changes(compat.load_trace(str(tmp_path / "t"))).iloc[0]
    assert (row["first"], row["kind"]) == (pd.Period("2021-07"), "level")


def test_kinds_of_change():
    t = np.arange(400)
    y = 4.0 * (t >= 100) + 0.2 * np.maximum(t - 200, 0) - (t >= 300) * (6 + 0.3 * (t - 300))
    table = pas.changes(quick_fit(t, np.random.default_rng(0).normal(y, 0.3), degree=1, jumps=True))
    assert table.sort_values("first")["kind"].tolist() == ["level", "slope", "both"]


def test_summary_prints_the_digits_that_matter_and_rates_on_request():
    idata = quick_fit(1.7e9 + np.arange(120), (np.arange(120) >= 70) + 0.3 * (Y - TRUTH), degree=0)
    text = str(pas.summary(idata))
    assert "1700000069.5" in text and "1700000070 " in text and "Acceptance" not in text
    assert "birth_death" in str(pas.summary(idata, acceptance=True))


def test_the_name_is_needed_only_among_several_terms():
    with pm.Model():
        pm.Normal("y", pas.Spline("a", X) + pas.Spline("b", X**2, intercept=False), 0.2, observed=Y)
        idata = sample(20, tune=20)
    with pytest.raises(ValueError, match="Give one of 'a', 'b'"):
        pas.predict(idata)
    assert pas.summary(idata).effects.index.tolist() == ["a", "b"]
