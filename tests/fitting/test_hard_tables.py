"""Crossed groups, columns far from zero, y with no noise, and sizes. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import pymc_auxspline as pas
from benchmarks.tables import crossed
from pymc_auxspline.data import limits
from pymc_auxspline.fitting import regression
from pymc_auxspline.sampler import blocks, engine
from pymc_auxspline.spec.engine import make_sampler
from tests.helpers import assert_same_mean, mean_and_error

QUICK = dict(draws=300, tune=200, chains=2, random_seed=1, progressbar=False)
QUICK |= dict(compute_convergence_checks=False)


def mean(draws):
    return draws.mean(("chain", "draw")).values


def chain(formula, rows, family="normal"):
    spec = regression.make_spec(formula, rows, family, {})[0]
    return make_sampler(spec, np.random.default_rng(0))


def test_crossed_groups_get_a_block_each_and_nested_ones_share():
    rows = crossed(400).eval("coarse = g // 8")
    apart = chain("y ~ x + (1 | g) + (x | h)", rows).predictors[0].joints
    assert [len(joint.held) for joint in apart] == [2, 1]
    for joint in apart:  # Each level's entries stay within its own few columns.
        assert (np.arange(joint.fixed) - joint.first).sum() < 5 * joint.fixed
    assert len(chain("y ~ x + (1 | g) + (1 | coarse)", rows).predictors[0].joints) == 1


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g) + (1 | h)", "y ~ t + I(t**2) + (1 | g)"])
def test_blocks_and_mixed_columns_draw_from_the_exact_normal_posterior(formula, monkeypatch):
    """With the scalars held, the coefficients' posterior is known in closed form."""
    monkeypatch.setattr(blocks, "WORK_PER_ROW", 0)
    sampler = chain(formula, crossed(30).eval("t = 3000 + x"))
    (predictor,), states = sampler.predictors, list(sampler.components.values())
    assert len(predictor.joints) == 2 or predictor.joints[0].mixing.size
    draws = []
    for _ in range(4000):
        engine.update_predictor(predictor, False)
        draws.append(np.concatenate([one.values for one in states]))
    sd = np.exp(sampler.likelihood.numbers[1])
    prior = np.concatenate([one.width * one.table.values[one.sd_place] for one in states])
    centre = np.concatenate([one.centre for one in states])
    design = np.hstack([one.design.toarray() for one in states])
    q, r = np.linalg.qr(np.vstack([design / sd, np.diag(1 / prior)]))
    white = np.array(draws) @ r.T - np.r_[sampler.likelihood.y / sd, centre / prior] @ q
    assert linalg.det(r) != 0
    for moment, expected in ((white, 0), (white**2, 1)):
        found, error = mean_and_error(moment[None])
        assert (abs(found - expected) < 4.5 * error).all()


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_blocks_agree_with_one_joint_draw(family, monkeypatch):
    rows = crossed(25)
    if family == "poisson":
        rows["y"] = np.random.default_rng(0).poisson(np.exp(0.5 * rows.y))
    fits = []
    for work in (blocks.WORK_PER_ROW, 0):
        monkeypatch.setattr(blocks, "WORK_PER_ROW", work)
        fits.append(pas.gam("y ~ s(x) + (1 | g) + (1 | h)", rows, family, **QUICK | {"draws": 800}))
    for name in ("Intercept", "1|g", "1|h", "1|h_sigma"):
        assert_same_mean(*(one.posterior[name] for one in fits))


@pytest.mark.parametrize(
    ("zero", "width", "degree"), [(2017, 7, 3), (2017, 10, 4), (1.7e9, 4e4, 2), (1e12, 1, 1)]
)
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_powers_of_a_column_far_from_zero_are_fitted(zero, width, degree, family):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 200)
    truth = 1 + np.polynomial.legendre.legval(u, [0] * degree + [1])
    y = rng.poisson(np.exp(2 + truth)) if family == "poisson" else rng.normal(truth, 0.2)
    powers = " + ".join(f"I(t**{power})" for power in range(1, degree + 1))
    idata = pas.gam(f"y ~ {powers}", pd.DataFrame({"t": zero + width * u, "y": y}), family, **QUICK)
    found = mean(pas.predict_y(idata, kind="link")) - 2 * (family == "poisson")
    assert np.std(found - truth) < 0.07


def test_a_column_that_rounding_has_made_collinear_is_named():
    rows = pd.DataFrame({"t": 1e9 + np.linspace(0, 1, 50), "y": np.cos(np.arange(50))})
    with pytest.warns(UserWarning, match=r"far from zero.*center\(x\)"):
        pas.gam("y ~ t + I(t**2) + I(t**3)", rows, **QUICK | {"draws": 5})


NOISELESS = {
    "a sum": ("y ~ s(x) + u", {}),
    "Student": ("y ~ s(x) + u", {"family": "student"}),
    "no curve": ("y ~ x + u", {}),
    "two curves": ("y ~ s(x) + s(u)", {}),
    "groups": ("y ~ x + u + (1 | g)", {}),
    "weights": ("y ~ s(x) + u", {"weights": "w"}),
    "an sd with a formula": ("y ~ s(x) + u", {"sigma": "~ s(x)"}),
    "a surface": ("y ~ s(x, u)", {}),
}


@pytest.mark.parametrize("name", NOISELESS)
@pytest.mark.parametrize("level", [0, 1e6])
def test_y_with_no_noise_is_fitted(name, level):
    rng, (formula, options) = np.random.default_rng(0), NOISELESS[name]
    rows = pd.DataFrame({"x": rng.uniform(0, 10, 200), "u": rng.normal(size=200)})
    rows = rows.assign(g=np.arange(200) % 8, w=1 + rows.x, y=level + 2 * rows.x + rows.u)
    idata = pas.gam(formula, rows, **options, **QUICK | {"chains": 4, "draws": 100})
    assert abs(pas.predict_y(idata).values - rows.y.values).max() < 0.01


@pytest.mark.parametrize("vast", [1e9, -1e15, 1e30])
@pytest.mark.parametrize("call", ["fit", "gam"])
def test_one_vast_y_is_ignored_under_students_t(vast, call):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(0, 10, 200), "u": rng.normal(size=200)})
    rows["y"] = np.where(np.arange(200) == 7, vast, rng.normal(np.sin(rows.x), 0.3))
    if call == "fit":
        idata = pas.fit(rows.x, rows.y, "student", **QUICK)
    else:
        idata = pas.gam("y ~ s(x) + u", rows, "student", **QUICK)
    assert np.median(abs(mean(pas.predict_y(idata)) - np.sin(rows.x))) < 0.15


@pytest.mark.parametrize("family", ["normal", "poisson", "negative_binomial", "gamma"])
def test_one_vast_y_is_named_under_any_other_family(family):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(0, 10, 200), "y": 1.0 + rng.poisson(5, 200)})
    rows.loc[[2, 7], "y"] = np.nan, 1e9
    with pytest.warns(UserWarning) as caught:
        idata = pas.gam("y ~ s(x)", rows, family, **QUICK | {"compute_convergence_checks": True})
    assert "Row 7, counting from 0, where y is 1000000000" in " ".join(
        str(one.message) for one in caught
    )
    assert np.isfinite(means := mean(pas.predict_y(idata))).all() and abs(means).max() < 2e9


def test_a_y_whose_square_overflows_is_refused():
    with pytest.raises(ValueError, match=r"y is beyond .* in row 3"):
        pas.fit(np.arange(9), np.where(np.arange(9) == 3, 1e200, np.arange(9)))


def many(rows, levels):
    x = np.random.default_rng(0).random(rows)
    return pd.DataFrame(
        {"x": x, "y": np.sin(1e4 * x), "g": pd.Categorical(np.arange(rows) % levels)}
    )


TOO_LARGE = {
    "pooled levels": ("y ~ s(x, by=g, pooled=True)", (40_000, 20_000), {}, "fewer levels"),
    "a factor": ("y ~ g", (1_000_000, 1000), {}, r"\(1 \| g\)"),
    "a recorded curve": ("y ~ s(x, record=True)", (200_000, 2), {}, "record=False for 's.x.'"),
    "draws": ("y ~ x", (50, 2), {"draws": 10**8}, "fewer `draws`"),
    "draws by PyMC": ("y ~ x", (50, 2), {"draws": 10**8, "callback": print}, "fewer `draws`"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_size_beyond_the_memory_is_refused_with_its_remedy(name, monkeypatch):
    monkeypatch.setattr(limits, "usable_memory", lambda: 8 * 2**30)
    formula, size, options, remedy = TOO_LARGE[name]
    with pytest.raises(ValueError, match=f"GiB.*{remedy}"):
        pas.gam(formula, many(*size), **options)


def test_a_limit_on_the_address_space_counts():
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_AS)
    free, in_use = limits.usable_memory(), limits._number_in("/proc/self/statm")
    if not np.isfinite(in_use):
        pytest.skip("Only Linux says how much is in use.")
    resource.setrlimit(
        resource.RLIMIT_AS, (int(in_use * resource.getpagesize() + free / 2), before[1])
    )
    try:
        assert limits.usable_memory() == pytest.approx(free / 2, rel=0.1)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
