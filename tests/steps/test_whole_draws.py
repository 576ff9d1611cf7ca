"""The invariance test for whole models, from the graph down: every likelihood, block and scalar."""

import collections

import numpy as np
import pymc as pm
import pytest

import pymc_auxspline as pas
from pymc_auxspline.sampler import chain, engine, joint, spikes
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.predictor import refresh_likelihood
from pymc_auxspline.sampler.surface import update as surface_update
from pymc_auxspline.sampler.term import centring
from tests.sampler.harness import THRESHOLD, interpreted, largest_drift

N, RNG = 36, np.random.default_rng(0)
(U, V, W), GROUP = RNG.uniform(size=(3, N)), np.arange(N) % 6
TIME = RNG.permutation(np.r_[np.arange(N - 4), N, N + 1.5, N + 2, N + 5])


def spline(name, x, **options):
    options = {"n_knots": pm.Poisson.dist(2), "max_knots": 4, "intercept": False, **options}
    return pas.Spline(name, x, **options)


def additive(scale=0.15):
    """Two terms, a slope, and groups in both parametrisations."""
    tau, omega = pm.HalfNormal("tau", 0.5), pm.HalfNormal("omega", 0.5)
    groups = pm.Normal("a", pm.Normal("mean", 0.3, 0.3), tau, shape=6)[GROUP]
    slopes = (omega * pm.Normal("b", shape=6))[GROUP] * W
    terms = spline("f", U, scale=scale) + spline("g", V, scale=scale, degree=1)
    return terms + groups + slopes + pm.Normal("slope", 0.1, 0.4) * V


def sigma():
    return pm.LogNormal("sigma", -1.0, 0.4)


def normal(y):
    return pm.Normal("y", additive(sd := sigma()), sd / np.sqrt(1 + W), observed=y)


def varying(y):
    log_sd = spline("g", V, scale=0.1, degree=0) + pm.Normal("b", 0, 0.5) * W
    return pm.Normal("y", spline("f", U, intercept=True), sigma() * pm.math.exp(log_sd), observed=y)


def shared_knots(y):
    both = spline("f", U, curves=2, scale=0.1)
    return pm.Normal("y", both[0] + pm.Normal("a"), sigma() * pm.math.exp(both[1]), observed=y)


def series(y):
    sd, rho = sigma(), pm.Uniform("rho", -0.9, 0.95)
    mean = spline("f", TIME, degree=1, jumps=True, intercept=True, scale=sd)
    mean += spline("g", TIME, period=7, scale=sd)
    return pas.ARNormal("y", mean, sd, rho, TIME, pas.Outliers("outlier", TIME), observed=y)


def loud_series(y):
    sd = 0.2 + pm.math.exp(spline("g", TIME, degree=0, scale=0.2))
    mean, rho = spline("f", TIME, intercept=True), pm.Uniform("rho", -0.5, 0.9)
    return pas.ARNormal("y", mean, sd, rho, TIME, pas.Outliers("outlier", TIME), observed=y)


def levels(y):
    sd = sigma()
    mean = spline("f", U, by=GROUP > 2, scale=sd) + spline(
        "g", V, by=GROUP.astype(str), pooled=True, scale=0.1
    )
    mean += spline("h", W, monotone="increasing", scale=sd) + spline("k", V, by=U - 0.3, scale=sd)
    return pm.Normal("y", mean + pm.Normal("a"), sd, observed=y)


def between_groups():
    """x hardly varies within a group, so the term also moves with the groups' sums held."""
    x = GROUP + 1.1 * U
    effects = pm.Normal("a", 0.5, pm.HalfNormal("tau", 0.5), shape=6)[GROUP]
    return spline("f", x, scale=0.15) + effects


def latent():
    """An AR(1) series at uneven times, each of which two rows share."""
    times, rho = np.sort(TIME)[18:], pm.Uniform("rho", -0.5, 0.95)
    series = pas.ARNormal("u", 0, pm.HalfNormal("tau", 0.4), rho, times, shape=18)
    place = np.arange(N) // 2
    return spline("f", times[place], degree=1, jumps=True, scale=0.15) + series[place] + 1.0


def subjects(y):
    """Each group has a series of its own, at uneven times, and outliers."""
    time, rho = (
        np.random.default_rng(0).permutation(N) // 2 + 0.1 * (np.arange(N) % 7),
        pm.Uniform("rho", -1, 1),
    )
    outliers = pas.Outliers("outlier", time, by=GROUP)
    pas.ARNormal("y", additive(), sigma(), rho, time, outliers, by=GROUP, observed=y)


def latent_subjects(y):
    who, visit = np.divmod(np.arange(N // 2), 6)
    sd, rho = pm.LogNormal("sd", -1.5, 0.3), pm.Beta("rho", 2, 2)
    series = pas.ARNormal("latent", 0, sd, rho, visit, by=who, shape=N // 2)
    pm.Poisson(
        "y", pm.math.exp(1 + spline("f", U, scale=0.15) + series[np.arange(N) // 2]), observed=y
    )


def drifting(y):
    """Levels on fixed knots, and walks that multiply two harmonics."""
    edges, t = np.column_stack([np.arange(6) + 0.5] * 2), np.arange(N)
    season = pas.Spline("f", t, degree=0, period=6, intervals=edges, n_knots=6, scale=0.2)
    walks = pas.Walks("walks", pm.HalfNormal("tau", 0.2), np.tile([1.0, 0.5], (6, 1)))
    harmonics = np.cos(np.outer(t, [1, 2]) * np.pi / 3)
    mean = season + (walks[t // 6] * harmonics).sum(axis=1)
    return pas.ARNormal("y", mean, sigma(), pm.Uniform("rho", -0.5, 0.9), t, observed=y)


def spiky(y, latent=False):
    """Outliers among counts, perhaps beside a series that has a value for each row."""
    eta = spline("f", TIME, degree=0, scale=0.1) + pas.Spikes("outlier", shape=N) + 2.0
    if latent:
        times = np.sort(TIME)
        eta += pas.ARNormal("u", 0, 0.3, 0.6, times, shape=N)[times.searchsorted(TIME)]
        return pm.Poisson("y", pm.math.exp(eta), observed=y)
    return pm.Binomial("y", 40, logit_p=eta - 2.0, observed=y)


def doubtful_sd(y):
    """The noise of `detect`, and its pieces that may be flat."""
    sd, rho = pm.Uniform("sigma", 0.2, 0.8), pm.Uniform("rho", -0.5, 0.9)
    steps = spline("g", TIME, degree=0, scale=0.2 * (1 - rho**2) ** 2)
    mean = spline("f", TIME, degree=1, jumps=True, flat=0.7, intercept=True, scale=sd)
    return pas.ARNormal("y", mean, 0.2 + (sd - 0.2) * pm.math.exp(steps), rho, TIME, observed=y)


def alpha():
    return pm.LogNormal("alpha", 1.5, 0.5)


def psi():
    return pm.Beta("psi", 6, 3)


def shares():
    mean, size = pm.math.sigmoid(additive()), pm.LogNormal("nu", 2.5, 0.3)
    return {"alpha": mean * size, "beta": (1 - mean) * size}


def surface(rows=slice(None), **options):
    x = np.column_stack([U, V])[rows]
    return pas.Surface("h", x, max_knots=3, **{"intercept": False, "scale": 0.05} | options)


def interaction_among_groups(y):
    """Each point is read twice, and there are too many groups for dense columns."""
    own = surface(slice(18), margins=False, select=True)[np.arange(N) // 2] * (0.5 + W)
    return pm.Normal("y", own + pm.Normal("a", shape=18)[np.arange(N) % 18], sigma(), observed=y)


MODELS = {
    "surface": lambda y: pm.Normal(
        "y", surface(scale=(sd := sigma()) / 5, intercept=True), sd, observed=y
    ),
    "interaction": interaction_among_groups,
    # The data fix its knots so closely that their steps shrink.
    "clear_interaction": lambda y: pm.Normal(
        "y", surface(margins=False, scale=0.5), 0.3, observed=y
    ),
    "correlated_surface": lambda y: pas.ARNormal("y", surface(), sigma(), 0.6, TIME, observed=y),
    "counts_surface": lambda y: pm.Binomial(
        "y", 3, logit_p=surface(scale=0.1) + pm.Normal("a"), observed=y
    ),
    "beta": lambda y: pm.Beta("y", **shares(), observed=y),
    "binomial_beta": lambda y: pm.BetaBinomial("y", **shares(), n=5 + GROUP, observed=y),
    "poisson_with_zeros": lambda y: pm.ZeroInflatedPoisson(
        "y", pm.math.sigmoid(spline("k", W, scale=0.2) + 1), pm.math.exp(additive()), observed=y
    ),
    "negative_binomial_with_zeros": lambda y: pm.ZeroInflatedNegativeBinomial(
        "y", psi(), pm.math.exp(additive()), alpha(), observed=y
    ),
    "hurdle_gamma": lambda y: pm.HurdleGamma(
        "y", psi(), a := alpha(), a / pm.math.exp(additive()), observed=y
    ),
    "gev": lambda y: pas.GenExtreme(
        "y", additive(), sigma(), pm.Normal("xi", 0.0, 0.1), observed=y
    ),
    "normal": normal,
    "varying": varying,
    "shared_knots": shared_knots,
    "series": series,
    "loud_series": loud_series,
    "levels": levels,
    "between_groups": lambda y: pm.Normal("y", between_groups(), sigma(), observed=y),
    "counts_between_groups": lambda y: pm.Poisson("y", pm.math.exp(between_groups()), observed=y),
    "latent": lambda y: pm.Normal("y", latent(), sigma(), observed=y),
    "counts_latent": lambda y: pm.Poisson("y", pm.math.exp(latent()), observed=y),
    "subjects": subjects,
    "counts_latent_subjects": latent_subjects,
    "drifting": drifting,
    "doubtful_sd": doubtful_sd,
    "counts_spiky": spiky,
    "counts_spiky_latent": lambda y: spiky(y, True),
    "student": lambda y: pm.StudentT("y", nu=alpha(), mu=additive(), sigma=sigma(), observed=y),
    "poisson": lambda y: pm.Poisson("y", pm.math.exp(additive()) * (1 + U), observed=y),
    "negative_binomial": lambda y: pm.NegativeBinomial(
        "y", pm.math.exp(additive()), alpha(), observed=y
    ),
    "binomial": lambda y: pm.Binomial("y", 1 + GROUP, logit_p=additive(), observed=y),
    "bernoulli": lambda y: pm.Bernoulli("y", logit_p=additive(0.5), observed=y),
    "gamma": lambda y: pm.Gamma("y", a := alpha(), a / pm.math.exp(additive()), observed=y),
    "genpareto": lambda y: pas.GenPareto(
        "y", 1.0, pm.math.exp(additive()), pm.Normal("xi", 0.3, 0.1), observed=y
    ),
}


def from_the_prior(model, replicates, rng):
    """Return the model, and some points. As each is given, the data become its own.

    Each c is held at 20, since its own prior would overflow a log link.
    """
    spreads = [rv for rv in model.free_RVs if rv.name.endswith("_c")]
    model = pm.do(model, {rv: np.full(rv.type.shape, 20.0) for rv in spreads})
    values = [
        rv
        if (transform := model.rvs_to_transforms[rv]) is None
        else transform.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    *truths, data = pm.draw([*values, model["y"]], replicates, random_seed=rng, mode="FAST_COMPILE")

    def points():
        for i, y in enumerate(data):
            model["data"].set_value(y.astype(model["data"].dtype))
            each = zip(model.value_vars, truths, strict=True)
            yield {value.name: np.array(truth[i]) for value, truth in each}

    return model, points()


def drift(name, replicates, plant=None):
    counts = name.startswith(("counts", "poisson", "negative_binomial", "binomial", "bernoulli"))
    with pm.Model() as model:
        MODELS[name](
            pm.Data(
                "data", np.ones(N, int) if counts else np.full(N, 0.5 if name == "beta" else 2.0)
            )
        )
    rng, pairs = np.random.default_rng(1), []
    model, points = from_the_prior(model, replicates, rng)
    with model:
        names = [rv.name[:-5] for rv in model.free_RVs if rv.name.endswith("_beta")]
        names = [name for name in names if name not in ("h_u", "h_v")]
        step = pas.SplineStep(names + ["h"] * ("h_knots" in model.named_vars))
    assert set(step.vars) == set(model.value_vars)
    step.stop_tuning()
    (runner,), start, moved = step.runners, model.initial_point(), collections.Counter()

    def statistics(point):
        assert runner.bound.load(point)
        sampler = runner.bound.sampler
        log_likelihood, likelihood = sampler.log_likelihood(), sampler.likelihood
        rows = likelihood.predictors[:, [0, 7]] + likelihood.numbers[:, None]
        shares = [[term.share[0, 0], term.share.std()] for term in sampler.terms]
        small = [
            [value.sum(), np.abs(value).sum()]
            for key, value in point.items()
            if key[-5:] not in ("_beta", "gamma")
        ]
        small += [np.abs(point["h_knots"]).sum(axis=0)] if "h_knots" in point else []
        return np.concatenate([[log_likelihood], *rows, *shares, *small])

    for i, point in enumerate(points):
        with np.errstate(all="ignore"):
            sampler = runner.start(start, rng).sampler  # The approximation never sees the point.
            kinds = {type(one) for one in sampler.predictors[0].components}
            centred = name.endswith(("between_groups", "latent"))
            assert (centring.Centring in kinds) == centred or name.endswith(("levels", "subjects"))
            if i % 2:
                sampler.effort.overrelax()
            for predictor in sampler.predictors:
                predictor.alternates = i % 3 == 2 and not predictor.lone
            sampler.engine.light_turns = sampler.engine.light_left = int(i % 5 == 4 and not plant)
            if plant:
                plant(sampler)
            before = statistics(point)
            after = step.step(step.step(point)[0])[0]
            pairs.append([before, statistics(after)])
        moved.update(key for key in point if np.sum(point[key]) != np.sum(after[key]))
    # A chain that stood still would be invariant too.
    still = [name for name, term in sampler.named_terms.items() if term.term.knots_are_fixed]
    fixed = {f"{name}_{part}" for name in still for part in ("z", "gamma")}
    assert plant or all(moved[key] > 0.05 * replicates for key in start.keys() - fixed), moved
    return largest_drift(pairs)[0]


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(chain, "LEVELLING", 1)
    monkeypatch.setattr(chain, "LONGEST_SEARCH", 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_draw_keeps_the_posterior(name):
    assert drift(name, 300) < THRESHOLD


def too_wide(sampler):
    def solve(*given):
        vectors = joint.solve(*given)
        vectors[2:] *= 1.5
        return vectors

    # The wrong draw comes last in the turn, in the place of the latent variables' record.
    wrong, predictor = interpreted(joint, solve=solve), sampler.predictors[0]

    def record(draw):
        engine.prepare(predictor)
        wrong.move_together(predictor)
        for component in predictor.components:
            if isinstance(component, LinearState):
                component.draws[draw] = component.values

    sampler.likelihood.record = record


def forgetting_the_groups(sampler):
    for component in sampler.components.values():
        if isinstance(component, LinearState):
            values, place = sampler.table.values, component.sd_place
            component.log_prior = lambda values=values, place=place: -3.0 * np.log(values[place])


def too_many_outliers(sampler):
    wrong, state = interpreted(spikes, OUTLIER_RATE=0.2), sampler.components["outlier"]
    state.update = lambda: wrong._update(state, sampler.predictors[0])


def in_the_count_of_a_surface(sampler):
    sampler.components["h_knots"].log_prior_of_count[:] += np.arange(4.0)


def in_the_correction_of_a_surface(sampler):
    """The approximation is made poor, and is then trusted."""
    state, predictor = sampler.components["h_knots"], sampler.predictors[0]

    def update():
        predictor.quadratic.precision, predictor.exact = 0.1, True
        surface_update.update(state, predictor)
        predictor.quadratic.precision, predictor.exact = 1.0, False
        refresh_likelihood(predictor)

    state.update = update


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plant"),
    [
        ("interaction", in_the_count_of_a_surface),
        ("counts_surface", in_the_correction_of_a_surface),
        ("counts_spiky", too_many_outliers),
        ("normal", too_wide),
        ("poisson", too_wide),
        ("normal", forgetting_the_groups),
    ],
)
def test_a_wrong_ratio_fails(name, plant):
    assert drift(name, 300, plant) > THRESHOLD
