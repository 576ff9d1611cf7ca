import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_auxspline as pas
from benchmarks import surfaces
from pymc_auxspline import compat
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.model.surface_knots import some_knots
from pymc_auxspline.numerics import surface
from pymc_auxspline.numerics.surface import Plane
from pymc_auxspline.results.loading import Result
from pymc_auxspline.sampler import engine
from pymc_auxspline.sampler.surface import update
from pymc_auxspline.spec.engine import make_sampler
from pymc_auxspline.steps import planning
from pymc_auxspline.traces.draws import group
from tests.helpers import assert_covers, assert_same_mean, sample

QUICK = {"draws": 300, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(size=(400, 2)), columns=["a", "b"]).query("a + b < 1.4")
TRUTH = (
    2 * np.exp(-((FRAME["a"] - 0.4) ** 2 + (FRAME["b"] - 0.5) ** 2) / 0.03) + FRAME["a"]
).values
FRAME["y"] = RNG.normal(TRUTH, 0.3)
X = FRAME[["a", "b"]].values


def dense_shape(knot, u, v):
    kind, u0, v0, log_width, log_elongation, angle, _ = knot
    along = np.cos(angle) * (u - u0) + np.sin(angle) * (v - v0)
    across = np.cos(angle) * (v - v0) - np.sin(angle) * (u - u0)
    width, ratio = np.exp([log_width, log_elongation])

    power = 4 if angle < np.pi else 16

    def hinge(t):
        return (t + np.hypot(t, width)) / 2

    def legendre(place, t):
        degree = 1 + np.searchsorted([0.4, 0.7, 0.9], (place + 0.1) / 1.2)
        return np.polynomial.Legendre.basis(degree, [0, 1])(t) / degree

    return [
        (1 + (along**2 / ratio**2 + across**2) / (2 * power * width**2)) ** -power,
        8 * hinge(along),
        16 * hinge(np.sign(np.cos(angle)) * (u - u0)) * hinge(np.sign(np.sin(angle)) * (v - v0)),
        2 * legendre(u0, u) * legendre(v0, v),
    ][int(kind) - 1]


@pytest.mark.parametrize("pure", [False, True])
def test_the_sum_of_knots_against_its_formula(pure):
    x, knots = X[:31] * [10, -3], some_knots(24, 20, 1.0, np.random.default_rng(1))
    u, v = ((x - x.min(axis=0)) / np.ptp(x, axis=0)).T
    total = sum(knot[-1] * dense_shape(knot, u, v) for knot in knots[:20])
    basis = np.hstack([np.vander(one, 4 if pure else 1) for one in (u, v)])
    expected = total - basis @ np.linalg.lstsq(basis, total, rcond=1e-10)[0]
    for rows in (31, 5, 1):
        found = Plane(x, pure).evaluate(knots[None], x[:rows])[0]
        np.testing.assert_allclose(found, expected[:rows], atol=1e-9)
    assert set(knots[:20, surface.KIND]) == {1, 2, 3, 4}


def test_the_marginal_likelihood_against_a_dense_one():
    """After many moves, the factor that they have updated still gives the evidence of the knots."""
    frame = FRAME[:60].assign(g=np.arange(60) % 20, w=RNG.uniform(0.5, 2, 60))
    idata = pas.gam(
        "y ~ s(a, n_knots=0) + s(b, n_knots=0) + ti(a, b) + (1 | g)", frame, weights="w", **QUICK
    )
    sampler = make_sampler(Result(idata).model.spec, np.random.default_rng(0))
    state, predictor, table = sampler.components["ti(a, b)"], sampler.predictors[0], sampler.table
    state.take(some_knots(100, 6, 1.0, RNG))
    state.log_prior_of_count[:] = stats.poisson.logpmf(np.arange(101), 30)
    sampler.add_up()
    engine.prepare(predictor)
    update.update(state, predictor)
    k, sd, joint = state.size, table.values[state.sd_place], predictor.joints[0]
    found = np.sum(state.z_scores[:k] ** 2 / 2 - np.log(sd * state.factor.diagonal()[:k]))

    covariance, mean = np.diag(1 / (predictor.quadratic.precision * frame["w"])), 0.0
    for name in ("Intercept", "1|g"):
        own = sampler.components[name]
        design = own.design.toarray()
        covariance += design / joint.fixed_precision[joint.place[own.columns]] @ design.T
        mean += design @ own.centre
    for term in sampler.terms:  # Each is a centred line, under the g-prior and its penalty.
        x, variance = (
            term.x - term.x.mean(),
            term.chain.current.c[0] * term.chain.given.scale[0] ** 2,
        )
        covariance += np.outer(x, x) * variance / (x @ x + term.term.penalty * np.ptp(x) ** 2)
    columns = state.columns[state.slots[:k]]
    with_knots, without = (
        stats.multivariate_normal.logpdf(frame["y"], mean, covariance + extra)
        for extra in (sd**2 * columns.T @ columns, 0.0)
    )
    assert k > 2 and found == pytest.approx(with_knots - without, abs=1e-6)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("surface") / "trace.nc")
    pas.gam("y ~ te(a, b)", FRAME, **QUICK).to_netcdf(path, engine="h5netcdf")
    return compat.load_trace(path)


def test_a_peak_is_found_and_reported(fitted):
    assert_covers(pas.predict_y(fitted, FRAME), TRUTH, 4.5)
    draws = pas.predict(fitted, "s(a, b)", FRAME[["y", "b", "a"]])
    np.testing.assert_allclose(draws, fitted.posterior["s(a, b)"], atol=1e-9)
    np.testing.assert_allclose(pas.estimate(fitted, x=X), draws.mean(("chain", "draw")))
    assert pas.effects(fitted).index.tolist() == ["s(a, b)", "Intercept", "sigma"]
    assert "s(a, b)" in str(pas.summary(fitted)) and pas.check(fitted)["ok"].all()
    assert pas.knot_count(fitted)[0] == 0.0
    bumps = pas.knots(fitted).query("kind == 'bump' and height > 1")
    np.testing.assert_allclose(bumps[["u", "v"]].median(), [0.4, 0.5], atol=0.03)
    with pytest.raises(ValueError, match="is a surface"):
        pas.plot_curve(fitted)


def test_far_from_the_data_it_is_tame_and_its_map_is_blank(fitted):
    far = pas.predict(fitted, x=np.array([[1.0, 1.0], [3.0, 3.0], [-3.0, 3.0]]))
    assert (np.abs(far.mean(("chain", "draw"))) < 5).all()
    assert (far.std(("chain", "draw")) > pas.predict(fitted).std(("chain", "draw")).median()).all()
    mean, sd = (ax.collections[0].get_array().reshape(80, 80) for ax in pas.plot_effects(fitted))
    assert mean.mask[-1, -1] and sd.mask[-1, -1] and not mean.mask[40, 32]
    assert mean[40, 32] == pytest.approx(2.4 - TRUTH.mean(), abs=0.3)


@pytest.mark.slow
def test_neither_units_nor_order_matter():
    few, run = FRAME[:60], QUICK | {"draws": 2000, "chains": 4}
    other = few.assign(a=pd.Timestamp("2020-01-01") + pd.to_timedelta(1e3 * few["a"], "D"))
    other["b"] = 5e6 - 1e-1 * few["b"]
    first, second = pas.gam("y ~ s(a, b)", few, **run), pas.gam("y ~ s(b, a)", other, **run)
    assert_same_mean(pas.predict_y(first, few[:15]), pas.predict_y(second, other[:15]))
    pas.plot_effects(second)[0].figure.canvas.draw()


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["smooth", "oblique ridge"])
def test_chains_agree_about_a_strong_interaction(truth):
    frame = surfaces.simulate(surfaces.TRUTHS[truth], 500, 0)
    idata = pas.gam("y ~ s(u, v)", frame, random_seed=0, progressbar=False)
    assert pas.effects(idata)["r_hat"]["s(u, v)"] < 1.02


def test_the_probability_of_an_interaction():
    additive = np.sin(5 * FRAME["a"]) + FRAME["b"] ** 2 + FRAME["y"] - TRUTH
    tables = [
        pas.effects(pas.gam("y ~ ti(a, b)", FRAME.assign(y=y), **QUICK))
        for y in (additive, FRAME["y"])
    ]
    assert tables[0].index.tolist()[:3] == ["s(a)", "s(b)", "ti(a, b)"]
    assert tables[0]["p_effect"]["ti(a, b)"] < 0.5 < 0.9 < tables[1]["p_effect"]["ti(a, b)"]


@pytest.mark.slow
@pytest.mark.parametrize("margins", [True, False])
def test_the_general_sampler_agrees_with_the_engine(margins, monkeypatch):
    def run():
        with pm.Model():
            x = pm.Data("x", X[:40])
            f = pas.Surface("f", x, loc=0.5, max_knots=3, margins=margins)
            pm.Poisson("y", pm.math.exp(f), observed=np.round(np.exp(TRUTH[:40])), shape=x.shape[0])
            idata = sample(1000)
            pm.set_data({"x": X[50:90]})
            new = pm.sample_posterior_predictive(idata, var_names=["f"], progressbar=False)
            with pytest.raises(ValueError, match="has changed since"):
                sample(1)
        np.testing.assert_allclose(
            new.posterior_predictive["f"], pas.predict(idata, x=X[50:90]), atol=1e-9
        )
        return idata

    known = run()
    monkeypatch.setattr(planning, "find_likelihood", lambda *given: None)
    general = run()
    assert ["diverging" in group(one, "sample_stats") for one in (general, known)] == [True, False]
    assert_same_mean(known.posterior["f"][..., :10], general.posterior["f"][..., :10])
    assert_same_mean(known.posterior["f_n_knots"], general.posterior["f_n_knots"])
    assert pas.summary(general).effects.index.tolist() == ["f"]


def test_its_prior_draws_have_its_density():
    with pm.Model() as model:
        pas.Surface("f", X[:20], margins=False, select=True, max_knots=2)
    tables, spreads = pm.draw(
        [model["f_knots"], model["f_spread"]], 2000, random_seed=1, mode="FAST_COMPILE"
    )
    counts = np.count_nonzero(tables[..., 0], axis=1)
    assert stats.chisquare(np.bincount(counts), 2000 * np.array([9, 5, 4]) / 18).pvalue > 1e-4
    assert stats.kstest((tables[:, 0, -1] / spreads)[counts > 0], "norm").pvalue > 1e-4
    table, graph = tables[counts == 1][0], model.logp(model["f_knots"])
    values = [model.rvs_to_values[model[name]] for name in ("f_knots", "f_spread")]
    found = [
        evaluate(graph, {values[0]: one, values[1]: np.array(0.0)}) for one in (table, table[::-1])
    ]
    expected = np.log(5 / 18) + surface.LOG_UNIFORM + stats.norm.logpdf(table[0, -1])
    assert found == [pytest.approx(expected), -np.inf]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X[:, 0], {}, "use `Spline`"),
        (FRAME, {}, "a surface is in two x"),
        (X[:, [0, 0]] * [1, -2], {}, "same up to scale"),
        (X * [1, 0], {}, "v is constant"),
        (X * [1, np.nan], {}, "v is missing"),
        (X[:3], {}, "needs 4"),
        (np.zeros((200_001, 2)), {}, "at most 200,000"),
        (X, {"max_knots": 501}, "max_knots=501"),
        (X, {"scale": -1.0}, "scale"),
        (X, {"dims": "row"}, "dims names 'row'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_leaves_nothing_behind(x, options, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        pas.Surface("f", x, **options)
    assert not model.named_vars and not model.coords
