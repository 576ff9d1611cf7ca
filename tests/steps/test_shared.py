"""Series that share their knots: against an enumeration, and in the invariance test."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_auxspline as pas
from pymc_auxspline.sampler import chain
from pymc_auxspline.sampler.shared import sharing
from pymc_auxspline.steps import shared as steps
from tests.helpers import mean_and_error, sample
from tests.sampler.harness import THRESHOLD, largest_drift

T, NAMES = np.arange(10.0), ["a", "b", "c"]
Y = np.random.default_rng(0).normal(size=(3, 10)) + np.outer([2.0, 1.5, 0.0], T >= 4)
Y[2, 7:] += 2.0


def enumerated():
    """The chance of a knot of each series in each gap, and then of 0, 1 and 2 changes."""

    def evidence(y, gaps):
        if len(set(gaps)) < len(gaps):
            return 0.0
        piece = np.searchsorted(np.sort(gaps), T)
        same = 1.0 * (piece == piece[:, None])
        return stats.multivariate_normal.pdf(y - y.mean(), cov=np.eye(10) + 8 * same / same.sum(0))

    def prior(members):  # The chances 1/2, 1/4 and 1/8, given that some series takes part.
        p, size = np.array([0.5, 0.25, 0.125]), sum(members)
        return [0.5, 0.25, 0.25] @ (p**size * (1 - p) ** (3 - size) / (1 - (1 - p) ** 3))

    sets = [gaps for k in range(3) for gaps in itertools.product(range(9), repeat=k)]
    known = [{gaps: evidence(y, gaps) for gaps in sets} for y in Y]
    subsets, total = list(itertools.product((0, 1), repeat=3))[1:], np.zeros(30)
    for gaps in sets:
        k = len(gaps)
        for members in itertools.product(subsets, repeat=k):
            weight = np.prod([prior(one) / 9 for one in members]) / ((k + 1) * (k + 2))
            own = [
                tuple(g for g, one in zip(gaps, members, strict=True) if one[s]) for s in range(3)
            ]
            weight *= np.prod([known[s][own[s]] for s in range(3)])
            total[[*(9 * s + gap for s in range(3) for gap in own[s]), 27 + k]] += weight
    return total / total[27:].sum()


def directly():
    plain = {"noise": [], "season": [], "transform": None, "errors": np.ones(10), "min_gap": 0}
    run = {"draws": 10_000, "random_seed": 1, "progressbar": False}
    return pas.detect(
        pd.DataFrame(Y.T, columns=NAMES), kind="level", c=8, max_knots=2, **plain, **run
    )


def by_hand():
    with pm.Model():
        f = pas.SharedSplines("f", T, NAMES, degree=0, c=8, max_knots=2, loc=Y.mean(axis=1))
        for name, y in zip(NAMES, Y, strict=True):
            pm.Normal(f"y_{name}", f[name], 1, observed=y)
        return sample(3000)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fit", [directly, pytest.param(by_hand, marks=pytest.mark.slow)])
def test_the_posterior_is_the_enumerated_one(fit):
    idata = fit()
    z, gamma = idata.posterior["f_z"].values, idata.posterior["f_gamma"].values
    in_gap = z[..., None] * (gamma[:, :, None, :, None] // 1 == np.arange(9))
    counts = idata.posterior["f_n_knots"].values[..., None] == np.arange(3)
    found = np.concatenate([in_gap.sum(axis=3).reshape(*z.shape[:2], -1), counts], axis=-1)
    (mean, error), exact = mean_and_error(found), enumerated()
    least = np.sqrt(exact / found[..., 0].size)  # What was seldom seen has no error of its own.
    assert (np.abs(mean - exact) < 4.5 * np.maximum(error, least)).all(), (mean, exact)
    first = pas.changes(idata, curve="a")
    assert first["first"].tolist() == [exact[:9].argmax() + 1]


X = np.arange(24.0)


def three_series(kind):
    """Return a model whose data can be set, with flat pieces, gaps and a common sd."""
    with pm.Model() as model:
        sd, few = pm.LogNormal("sd", -0.5, 0.3), {"n_knots": pm.Poisson.dist(2), "max_knots": 4}
        lines = {"degree": 1, "jumps": True, "flat": True, "min_gap": 2.5, "scale": 0.2}
        steps = {"degree": 0, "intercept": False, "scale": 0.2}
        f = pas.SharedSplines("f", X, NAMES, **few, **(lines if kind == "real" else steps))
        pas.ARNormal("y_a", f["a"], sd, 0.6, observed=pm.Data("a", X))
        pm.Normal("y_b", f["b"][4:], sd, observed=pm.Data("b", X[4:]))
        if kind == "real":
            pm.StudentT("y_c", nu=4, mu=f["c"], sigma=0.5, observed=pm.Data("c", X))
        else:
            pm.Poisson("y_c", pm.math.exp(f["c"]), observed=pm.Data("c", X.astype(int)))
    return pm.do(model, {f"f[{name}]_c": 30.0 for name in NAMES})


def three_levels(kind):
    """Return the same for the levels of one likelihood. Under "crossed", its noise ties them."""
    level, x = np.arange(36) % 3, np.arange(36.0) // 3 * 2
    with pm.Model() as model:
        sd, few = pm.LogNormal("sd", -0.5, 0.3), {"n_knots": pm.Poisson.dist(2), "max_knots": 4}
        options = {"degree": int(kind == "real_levels"), "intercept": False, "scale": 0.2}
        f = pas.SharedSplines("f", x, NAMES, **few, **options, select=kind == "real_levels")
        mean = sum(f[name] * (level == row) for row, name in enumerate(NAMES)) + pm.Normal(
            "b", 1, 0.3
        )
        if kind == "count_levels":
            pm.Poisson("y", pm.math.exp(mean + 0.1 * sd), observed=pm.Data("data", level))
        else:
            time, by = (x, level) if kind == "real_levels" else (np.arange(36), None)
            pas.ARNormal("y", mean, sd, 0.6, time, by=by, observed=pm.Data("data", x))
    return (
        model if kind == "real_levels" else pm.do(model, {f"f[{name}]_c": 30.0 for name in NAMES})
    )


def drift(kind, replicates, joint_moves_alone=False):
    model = (three_levels if kind.endswith("levels") else three_series)(kind)
    rng, pairs = np.random.default_rng(1), []
    data = {"y": "data"} if "y" in model.named_vars else {f"y_{name}": name for name in NAMES}
    values = [
        pm.math.log(rv) if rv.name == "sd" or rv.name.endswith("]_c") else rv
        for rv in model.free_RVs
    ]
    drawn = pm.draw(
        [*values, *(model[name] for name in data)],
        replicates,
        random_seed=rng,
        mode="FAST_COMPILE",
    )
    with model:
        step = pas.SplineStep([f"f[{name}]" for name in NAMES])
    assert set(step.vars) == set(model.value_vars)
    start, (shared,) = model.initial_point(), step.shared

    def statistics(point):
        z, gamma = point["f_z"], point["f_gamma"]
        assert all(runner.bound.load(point) for runner in step.runners)
        samplers = [runner.bound.sampler for runner in step.runners]
        fits = [one.log_likelihood() for one in samplers]
        fits += [np.abs(term.share).sum() for one in samplers for term in one.terms]
        fits += [term.share[0, :3].sum() for one in samplers for term in one.terms]
        places = [(z * np.abs(gamma - 11.5)).sum(), gamma[0], z[:, 0].sum()]
        sizes = [z.any(axis=0).sum(), z.all(axis=0).sum(), *z.sum(axis=1)]
        return [*sizes, *places, *fits, point["sd_log__"]]

    for i in range(replicates):
        for name, y in zip(data.values(), drawn[-len(data) :], strict=True):
            model[name].set_value(y[i].astype(model[name].dtype))
        point = {v.name: np.array(one[i]) for v, one in zip(model.value_vars, drawn, strict=False)}
        step.start_chain(rng)
        step.stop_tuning()
        with np.errstate(all="ignore"):
            for runner in step.runners:  # The approximation never sees the point.
                runner.start(start, rng)
            before = statistics(point)
            for _ in range(3):
                point = shared.run(point, rng, False) if joint_moves_alone else step.step(point)[0]
            pairs.append([before, statistics(point)])
    score, change = largest_drift(pairs)
    assert (change[:, 0] != 0).mean() > 0.2  # A move that never happens is invariant too.
    return score


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(chain, "LEVELLING", 1)
    monkeypatch.setattr(chain, "LONGEST_SEARCH", 0)


@pytest.mark.slow
@pytest.mark.parametrize("joint_moves_alone", [True, False])
@pytest.mark.parametrize(
    "kind", ["real", "counts", "real_levels", "count_levels", "crossed_levels"]
)
def test_a_draw_keeps_the_posterior(kind, joint_moves_alone, short_search):
    assert drift(kind, 400, joint_moves_alone) < THRESHOLD


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "count_levels"])
def test_a_wrong_ratio_fails(kind, short_search, monkeypatch):
    move = sharing.move

    def favouring_births(own, tuning):
        changes = own.moves.changes
        changes.log_count = changes.log_count + 0.3 * np.arange(5)
        move(own, tuning)

    monkeypatch.setattr(
        steps, "sharing", SimpleNamespace(Sharing=sharing.Sharing, move=favouring_births)
    )
    assert drift(kind, 400, True) > THRESHOLD


def test_the_density_is_the_prior_that_is_drawn_from():
    with pm.Model() as model:
        pas.SharedSplines("f", X, NAMES, degree=1, c=5, ends="free", max_knots=2)
    patterns = np.array(list(itertools.product((0, 1), repeat=9))).reshape(-1, 3, 3)
    logp = pm.logp(model["f_z"], z := model["f_z"].type())
    chances = np.exp([logp.eval({z: one}, mode="FAST_COMPILE") for one in patterns])
    assert chances.sum() == pytest.approx(1.0)
    drawn = pm.draw(model["f_z"], 1500, random_seed=0, mode="FAST_COMPILE").sum(axis=(1, 2))
    expected = np.bincount(patterns.sum(axis=(1, 2)), chances)[:5] * 1500
    assert (np.abs(np.bincount(drawn)[:5] - expected) < 4.5 * np.sqrt(expected)).all()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda f, model: pm.Normal("y", f["a"] + f["b"], observed=X), "likelihood of its own"),
        (lambda f, model: pm.Potential("more", model["f_z"].sum() * 1.0), "'more' reads knots"),
    ],
)
def test_series_that_are_not_independent_given_the_knots_are_refused(extra, message):
    with pm.Model() as model:
        extra(pas.SharedSplines("f", X, NAMES, degree=0), model)
        with pytest.raises(ValueError, match=message):
            sample(5, tune=5)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (["a"], {}, "two or more"),
        (["a", "a"], {}, "distinct names"),
        (NAMES, {"period": 7}, "period does not go"),
        (NAMES, {"n_knots": 2}, "rules out no change"),
        (NAMES, {"scale": [1, 2]}, "2 values for 3 series"),
        (NAMES, {"scale": [1, 2, -1]}, "scale"),
        (NAMES, {"knots": 2}, "knots is not an argument"),
    ],
)
def test_bad_input_leaves_nothing_in_the_model(series, options, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        pas.SharedSplines("f", X, series, **options)
    assert not model.named_vars and not model.coords
