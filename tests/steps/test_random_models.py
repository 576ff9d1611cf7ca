"""The engine's joint density against `model.logp`, for models written at random."""

import numpy as np
import pymc as pm
import pytest

import pymc_auxspline as pas
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.model.scalars import PRIORS
from pymc_auxspline.steps import planning, verification
from pymc_auxspline.steps.terms import terms_of

N = 24


class Author:
    """Writes a model, and as often as not uses a variable again instead of making one."""

    def __init__(self, rng):
        self.rng, self.made, self.names = rng, {}, (f"v{i}" for i in range(1000))

    def pick(self, *ways):
        return ways[self.rng.integers(len(ways))]()

    def reuse(self, kind, *ways):
        made = self.made.setdefault(kind, [])
        if made and self.rng.random() < 0.45:
            return made[self.rng.integers(len(made))]
        made.append(self.pick(*ways))
        return made[-1]

    def column(self):
        return self.rng.uniform(0.5, 1.5, N)

    def positive(self):
        name = next(self.names)
        return self.reuse(
            "positive",
            lambda: pm.HalfNormal(name, 0.5),
            lambda: pm.Gamma(name, 3.0, 5.0),
            lambda: pm.Uniform(name, 0.2, 1.0),
            lambda: pm.Weibull(name, 2.0, 0.5),
            lambda: pm.HalfNormal(name, self.positive()),
            lambda: pm.math.exp(0.3 * self.number()),
            lambda: pm.math.sqrt(pm.InverseGamma(name, 3.0, 1.0)),
            lambda: pm.HalfNormal(name, shape=3)[1],
            lambda: 0.7,
            lambda: self.pick(
                lambda: pm.Normal(name, 0.8, 0.5),  # Its prior reaches below zero.
                lambda: pm.math.maximum(self.positive(), 0.1),
                lambda: pm.math.clip(self.positive(), 0.05, 3.0),
                lambda: pm.math.switch(self.flag(), 0.4, self.positive()),
            ),
        )

    def flag(self):
        return self.reuse("flag", lambda: pm.Bernoulli(next(self.names), 0.3))

    def number(self):
        name = next(self.names)
        return self.reuse(
            "number",
            lambda: pm.Normal(name, 0.1, 0.5),
            lambda: pm.StudentT(name, 4.0, mu=0.0, sigma=0.3),
            lambda: pm.Normal(name, 0.0, self.positive()),
            lambda: self.effects()[2],
            lambda: 0.2,
            lambda: self.flag() * self.number(),
        )

    def effects(self):
        name = next(self.names)
        return self.reuse(
            "effects",
            lambda: pm.Normal(name, self.number(), self.positive(), shape=4),
            lambda: self.positive() * pm.Normal(name, shape=4),
            lambda: self.number() + pm.Normal(name, shape=4) * self.positive(),
            lambda: self.number() * pm.Normal(name, shape=4),
            lambda: self.positive() * pm.ZeroSumNormal(name, shape=4),
            lambda: pm.Normal(name, np.arange(4) / 9, np.arange(1, 5) / 5 * self.positive()),
            lambda: pm.Normal(name, self.effects(), 0.3),
            lambda: pm.Normal(name, 0.0, 0.3, shape=4).cumsum(),
        )

    def curve(self):
        options = {"max_knots": 3, "degree": 1, "intercept": self.rng.random() < 0.5}
        return self.reuse(
            "curve",
            lambda: pas.Spline(next(self.names), self.column(), scale=self.positive(), **options),
            lambda: pas.Spline(next(self.names), self.column(), loc=0.3, c=9, max_knots=3),
        )

    def addend(self):
        return self.pick(
            self.curve,
            self.number,
            lambda: self.curve()[3],
            lambda: -self.curve()[self.rng.integers(N, size=N)] * self.column(),
            lambda: self.number() * self.column(),
            lambda: self.effects()[self.rng.integers(4, size=N)],
            lambda: self.effects()[self.rng.integers(4, size=N)] * self.column(),
            lambda: pm.math.dot(self.rng.normal(0, 0.3, (N, 4)), self.effects()),
            lambda: self.positive() * self.column(),
            lambda: self.pick(
                lambda: pm.math.tanh(self.number() * self.column()),
                lambda: pm.math.clip(self.curve(), -2.0, 2.0),
                lambda: pm.math.switch(self.flag(), self.curve(), 0.1),
                lambda: self.effects()[pm.Categorical(next(self.names), np.full(4, 0.25))],
            ),
        )

    def write(self):
        own = pas.Spline("f", self.column(), scale=self.positive(), max_knots=3)
        eta = own + sum(self.addend() for _ in range(self.rng.integers(1, 5)))
        y, counts, exp = self.column(), self.rng.poisson(2, N), pm.math.exp
        self.pick(
            lambda: pm.Normal("y", eta, self.positive(), observed=y),
            lambda: pm.Normal("y", eta, self.positive() * exp(0.3 * self.addend()), observed=y),
            lambda: pm.StudentT(
                "y", 2 + self.positive(), mu=eta, sigma=self.positive(), observed=y
            ),
            lambda: pm.Poisson("y", self.column() * exp(eta), observed=counts),
            lambda: pm.NegativeBinomial("y", exp(eta), 1 / self.positive(), observed=counts),
            lambda: pm.Poisson("y", pm.math.minimum(exp(eta), 200.0), observed=counts),
            lambda: pm.Gamma("y", a := self.positive(), a / (0.01 + exp(eta)), observed=y),
            lambda: pm.Binomial("y", 12, logit_p=eta, observed=counts),
            lambda: pas.ARNormal("y", eta, self.positive(), pm.Beta("rho", 2, 2), observed=y),
        )
        self.pick(
            lambda: None,
            lambda: pm.Potential("pull", -pm.math.sqr(self.positive() - self.number())),
            lambda: pm.Normal("other", self.number(), self.positive(), observed=y),
        )


def log_density(model, graph, point):
    """`model.logp`, with c on its own scale as the engine has it."""
    given = {value: point[value.name] for value in model.value_vars}
    jacobians = [value.sum() for name, value in point.items() if name.endswith("_c_log__")]
    try:
        return float(evaluate(graph, given)) - sum(jacobians)
    except pm.logprob.utils.ParameterValueError:
        return -np.inf


def with_other_discretes(model, point, rng):
    """Any value will do for a flag or a category: each has at least two."""
    names = [rv.name for rv in model.discrete_value_vars if "_z" not in rv.name]
    return point | {name: np.asarray(rng.integers(2), point[name].dtype) for name in names}


def check(model, rng):
    """Move all that is claimed at once, near and far. Return the reading, and how they compared.

    The reading is taken as it comes, with no verification.
    """
    terms, found = terms_of(model), planning.find_likelihood(model, [model["y"]])
    if found is None:
        return None, []
    allowed, link = set(model.free_RVs), found[0].links[0]
    reading = planning.read_likelihood(model, [model["y"]], terms, allowed, link)
    if not reading.terms:
        return None, []
    start, graph, compared = verification.default_point(model), model.logp(), []
    densities = verification.Densities(reading, start)
    for step in (0.2, 0.2, 1.0, 2.5):
        here = with_other_discretes(model, verification.jittered(model, start, 0.2, True, rng), rng)
        there = verification.far_from(reading, here, step, rng)
        for rv, moved in verification.moves(reading, here, 0.2, rng):
            if rv.name.endswith(("_z", "_gamma", "_c")) or step < 1:
                name = model.rvs_to_values[rv].name
                there = there | {name: moved[name]}
        before, after = (log_density(model, graph, one) for one in (here, there))
        if not np.isfinite(before):
            continue
        ours = densities.engine(there).sum() - densities.engine(here).sum()
        if np.isfinite(after):
            assert ours == pytest.approx(after - before, rel=1e-5, abs=1e-5)
        else:  # Either there is no density, or it is too small for the graph to hold.
            assert not ours > -30.0
        compared.append(np.isfinite(after))
    return reading, compared


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "seeds", [range(15), pytest.param(range(15, 55), marks=pytest.mark.slow)], ids=str
)
def test_the_joint_density_is_the_models_own(seeds):
    claimed, comparisons = [], []
    for seed in seeds:
        print("seed", seed)
        with pm.Model() as model:
            Author(rng := np.random.default_rng(seed)).write()
        reading, compared = check(model, rng)
        if reading is not None:
            claimed.append([len(reading.blocks), len(reading.scalars), len(reading.terms) - 1])
            comparisons += compared
    assert (np.mean(np.array(claimed) > 0, axis=0) > 0.1).all()  # There was something to misread.
    assert sum(comparisons) > len(seeds)


@pytest.mark.parametrize("name", PRIORS)
def test_a_named_prior_needs_no_graph(name):
    arguments = dict(zip(PRIORS[name].keywords, (1.5, 2.5, 0.7), strict=False))
    with pm.Model() as model:
        s = getattr(pm, name)("s", **arguments)
        x = np.linspace(0, 1, N)
        pm.Normal("y", pas.Spline("f", x), 1 + s * s, observed=x)
    assert [one.prior for one in check(model, np.random.default_rng(0))[0].scalars.values()] == [
        name
    ]
