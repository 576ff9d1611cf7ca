"""Effects in the units of y, simultaneous bands, and their pictures."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_auxspline as pas
from pymc_auxspline.results import averages
from pymc_auxspline.results.loading import Result
from tests.helpers import sample, some_slow

QUICK = {"draws": 100, "tune": 100, "chains": 2, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}
RNG, N = np.random.default_rng(0), 240
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(1, 3, N),
        "w": RNG.uniform(1, 2, N),
        "g": RNG.choice(["a", "b", "c"], N),
        "site": RNG.integers(8, size=N),
        "n": RNG.integers(5, 20, N),
        "day": pd.date_range("2020-01-01", periods=N, tz="Europe/Paris"),
    }
)
ETA = np.sin(2 * FRAME["x"]) + 0.5 * (FRAME["g"] == "b") * FRAME["w"]
FRAME["y"] = RNG.gamma(5, np.exp(ETA) / 5)
FRAME["k"] = RNG.binomial(FRAME["n"], special.expit(ETA))
SIDE = "s(x) + g * log(w) + I(x * w) + (1 + x | site)"
FITS = {
    "normal": (f"y ~ {SIDE}", {"weights": "n"}),
    "logs": (f"y ~ {SIDE}", {"transform": "log", "sigma": "~ g + x"}),
    "log link": (f"y ~ {SIDE}", {"link": "log"}),
    "poisson": ("k ~ s(x, by=g) + w + offset(log(n * w))", {"family": "poisson"}),
    "binomial": (f"k ~ {SIDE}", {"family": "binomial", "trials": "n"}),
    "zeros": (f"k ~ {SIDE}", {"family": "zero_inflated_poisson", "parameters": {"psi": "~ x"}}),
    "surface": ("y ~ s(x, w) + g", {"family": "gamma"}),
    "hazard": (f"y ~ {SIDE}", {"family": "hazard"}),
    "weibull": (f"y ~ {SIDE}", {"family": "weibull"}),
    "ordinal": (f"k ~ {SIDE}", {"family": "ordinal"}),
    "quantile": (f"y ~ {SIDE}", {"family": "quantile", "q": 0.8}),
}


def fitted(name):
    formula, options = FITS[name]
    return pas.gam(formula, FRAME, **options, **QUICK)


@pytest.fixture(scope="module")
def shares():
    return fitted("binomial")


def test_draws_that_are_thinned_twice_stay_together(shares):
    whole = Result(shares).model
    few = whole.thinned(50).thinned(7)
    expected = whole.parameters(whole.spec.rows)[0][few.posterior.picked]
    np.testing.assert_allclose(few.parameters(few.spec.rows)[0], expected)
    assert few.posterior.picked[-1] == len(whole.posterior) - 1


def by_hand(idata, rows=FRAME, **setting):
    return pas.predict_y(idata, rows.assign(**setting)).mean("point").values


@pytest.mark.parametrize("name", some_slow(FITS, "normal", "poisson", "hazard"))
def test_a_contrast_is_the_average_of_predictions(name, monkeypatch):
    monkeypatch.setattr(averages, "AT_ONCE", 6_000)
    monkeypatch.setattr(averages, "MOST_ROWS", 130)
    idata = fitted(name)
    a, b, c = (by_hand(idata, g=level) for level in "abc")
    found = pas.contrast(idata, "g")
    assert found.dims == ("chain", "draw", "contrast")
    assert found["contrast"].values.tolist() == ["b - a", "c - a"]
    np.testing.assert_allclose(found, np.dstack([b - a, c - a]), atol=1e-9)
    np.testing.assert_allclose(pas.contrast(idata, "g", ["c", "b"], kind="ratio")[..., 0], b / c)
    for column in ("x", "w"):
        gap = by_hand(idata, **{column: 1.8}) - by_hand(idata, **{column: 1.2})
        np.testing.assert_allclose(pas.contrast(idata, column, [1.2, 1.8])[..., 0], gap, atol=1e-9)
        inside = FRAME[column].clip(FRAME[column].min() + 1e-6, FRAME[column].max() - 1e-6)
        up, down = (by_hand(idata, **{column: inside + step}) for step in (1e-6, -1e-6))
        slope = (up - down) / 2e-6
        np.testing.assert_allclose(pas.contrast(idata, column)[..., 0], slope, 1e-3, 1e-4)
    factor = pas.contrast(idata, "w", kind="ratio")[..., 0]
    np.testing.assert_allclose(np.log(factor), slope / up, 1e-3, 1e-4)
    x, mean = pas.plot_response(idata, "x", by="g").lines[-1].get_data()
    expected = by_hand(idata, FRAME[FRAME["g"] == "c"], x=x[9]).mean()
    assert mean[9] == pytest.approx(expected)


def test_groups_and_other_rows(shares):
    rows = FRAME[:50].assign(half=np.arange(50) % 2 == 0)
    found = pas.contrast(shares, "g", ["a", "b"], data=rows, by="half").sel(half=True)[..., 0]
    np.testing.assert_allclose(
        found, by_hand(shares, rows[::2], g="b") - by_hand(shares, rows[::2], g="a")
    )
    own = FRAME[FRAME["g"] == "b"]
    found = pas.contrast(shares, "site", [0, 5], by="g").sel(g="b")[..., 0]
    np.testing.assert_allclose(found, by_hand(shares, own, site=5) - by_hand(shares, own, site=0))


def test_a_series_has_contrasts_of_its_dates_and_its_covariates():
    idata = pas.fit(FRAME["day"], FRAME["y"], "gamma", covariates=FRAME[["g"]], **QUICK)
    days, known = ["2020-02-01", "2020-06-01"], {"covariates": FRAME[["g"]]}
    early, late = (pas.predict_y(idata, [day] * N, **known).mean("point") for day in days)
    np.testing.assert_allclose(pas.contrast(idata, "day", days)[..., 0], late - early, atol=1e-12)
    assert pas.plot_response(idata, "day", q=[0.1, 0.9]).get_xlabel() == "day"
    steps = pas.fit(FRAME["day"], FRAME["y"], degree=0, **QUICK)
    with pytest.raises(ValueError, match=r"may jump.*Give two `values`"):
        pas.contrast(steps, "day")


def test_a_model_written_by_hand():
    treated, site = (FRAME["g"] == "b").to_numpy(float), FRAME["site"].to_numpy()
    with pm.Model(coords={"site": list("ABCDEFGH")}):
        effects = pm.Normal("u", 0, 0.3, dims="site")[site]
        slope = pm.Normal("b") * pm.Data("treated", treated)
        pm.Poisson(
            "k", pm.math.exp(pas.Spline("f", FRAME["x"]) + slope + effects), observed=FRAME["k"]
        )
        idata = sample(100, tune=100)
    f, b, u = (idata.posterior[name].values for name in ("f", "b", "u"))
    rest = np.exp(f + u[..., site]).mean(axis=-1)
    for name in ("b", "treated"):
        np.testing.assert_allclose(pas.contrast(idata, name, [0, 1])[..., 0], rest * np.expm1(b))
    ratio = np.exp(pas.predict(idata, "f", [1.5, 2.5]).diff("point"))
    np.testing.assert_allclose(pas.contrast(idata, "f", [1.5, 2.5], kind="ratio"), ratio)
    ratio = pas.contrast(idata, "u", ["A", "C"], kind="ratio")[..., 0]
    np.testing.assert_allclose(ratio, np.exp(u[..., 2] - u[..., 0]))
    assert pas.effects(idata).loc["b", "ratio"] == pytest.approx(np.exp(b.mean()))
    assert len(pas.plot_response(idata, "f", by="treated").lines) == 2


def test_a_column_that_also_multiplies_a_curve_is_not_changed_by_half():
    treated = (FRAME["g"] == "b").to_numpy(float)
    with pm.Model():
        mean = pm.Normal("b") * treated + pas.Spline("f", FRAME["x"], intercept=False) * treated
        pm.Normal("y", mean + pm.Normal("a"), 1.0, observed=FRAME["y"])
        idata = sample(20, tune=20)
    with pytest.raises(ValueError, match="also enters the model through 'f'"):
        pas.contrast(idata, "b", [0, 1])


def test_memory_does_not_grow_with_the_rows(shares, monkeypatch):
    monkeypatch.setattr(averages, "AT_ONCE", 20_000)
    rows = pd.concat([FRAME] * 100)
    tracemalloc.start()
    pas.contrast(shares, "g", data=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * 200 * len(rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "age"}, r"column='age' is not a column of this model.*'x'"),
        ({"column": "g", "values": ["a", "z"]}, r"'z', which is no level of g.*'a', 'b', 'c'"),
        ({"column": "site", "values": [0, 99]}, "99, which is no level"),
        ({"column": "x", "values": [1.0]}, "does not give 2 to"),
        ({"column": "x", "values": 1.0}, "does not give 2 to"),
        ({"column": "x", "values": [1.0, np.nan]}, "values"),
        ({"column": "w", "values": [-1.0, 1.0]}, r"log\(w\) is missing or not finite"),
        ({"column": "g", "by": "sex"}, "by='sex' is not a column"),
        ({"column": "g", "by": "x"}, "Give a factor"),
        ({"column": "g", "kind": "odds"}, "kind"),
    ],
)
def test_bad_input(shares, arguments, message):
    with pytest.raises(ValueError, match=message):
        pas.contrast(shares, **arguments)


def test_several_quantiles_and_their_chart():
    idata = pas.gam("y ~ s(x) + g", FRAME, "gamma", **QUICK)
    both = pas.predict_y(idata, FRAME[:3], "quantile", q=[0.1, 0.9])
    assert both.sel(q=0.9, drop=True).equals(pas.predict_y(idata, FRAME[:3], "quantile", q=0.9))
    x, centile = pas.plot_response(idata, "x", q=[0.1, 0.9]).lines[1].get_data()
    above = pas.predict_y(idata, FRAME.assign(x=x[20]), "survival", times=[centile[20]])
    assert abs(above.mean() - 0.1) < 0.01
    for asked in ({"kind": "probability"}, {"kind": "survival"}, {"times": [1.0]}):
        with pytest.raises(ValueError, match="kind="):
            pas.predict_y(idata, **asked)


def test_a_band_of_independent_points_is_sidaks():
    draws = np.random.default_rng(0).standard_normal((4, 10_000, 5))
    edges = pas.band(xr.DataArray(draws, dims=("chain", "draw", "point")), 0.9)
    assert edges.dims == ("edge", "point") and np.array_equal(edges, pas.band(draws, 0.9))
    tail = (1 - 0.9 ** (1 / 5)) / 2
    error = np.sqrt(tail / 40_000) / stats.norm.pdf(stats.norm.ppf(tail))
    np.testing.assert_allclose(np.abs(edges), stats.norm.isf(tail), atol=4.5 * error)


def test_a_band_holds_skewed_curves_that_are_often_zero():
    rng = np.random.default_rng(0)
    draws = np.expm1(rng.normal(size=(8000, 50)).cumsum(axis=1) / 5) * (rng.random((8000, 1)) < 0.3)
    lower, upper = pas.band(draws[:4000])
    held = ((draws >= lower) & (draws <= upper)).all(axis=1)
    assert 0.95 <= held[:4000].mean() < 0.96 and held[4000:].mean() > 0.95 - 4.5 * 0.005
    with pytest.warns(UserWarning, match="more `draws`"):
        pas.band(rng.normal(size=(100, 100)))
    with pytest.raises(ValueError, match="a row for each draw"):
        pas.band(draws[0])


def extent(collection):
    return np.ptp(collection.get_paths()[0].vertices[:, 1])


def test_a_slope_is_marked_where_its_band_leaves_zero():
    idata = pas.fit(FRAME["x"], np.log(FRAME["y"]), **QUICK | {"draws": 2000})
    ax = pas.plot_curve(idata, derivative=1)
    x, mean = ax.lines[0].get_data()
    np.testing.assert_allclose(mean, pas.predict(idata, x=x, derivative=1).mean(("chain", "draw")))
    marked = [path.vertices[:, 0] for path in ax.collections[1].get_paths()]
    assert any(one.min() < 1.6 < one.max() for one in marked)
    assert not any(one.min() < 0.75 * np.pi < one.max() for one in marked)
    for draw in (
        lambda **given: pas.plot_curve(idata, data=False, **given),
        lambda **given: pas.plot_curve(idata, derivative=1, **given),
        lambda **given: pas.plot_effects(idata, **given)[0],
    ):
        assert extent(draw(simultaneous=True).collections[0]) > extent(draw().collections[0])


def test_panels_show_their_curves_their_reference_and_their_groups():
    rng = np.random.default_rng(0)
    frame = FRAME.assign(
        k=rng.negative_binomial(0.1, 0.1 / (0.1 + np.exp(ETA))), h=np.arange(N) % 25
    )
    curve, factor, groups = pas.plot_effects(
        pas.gam("k ~ s(x) + g + (1 | h)", frame, "poisson", **QUICK)
    )
    assert np.ptp(curve.get_ylim()) < 3.5 * extent(curve.collections[0])
    assert [one.get_text() for one in factor.get_xticklabels()] == ["a", "b", "c"]
    assert sorted(int(one.get_text()) for one in groups.get_xticklabels()) == list(range(25))
