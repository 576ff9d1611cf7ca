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
        )

    def number(self):
        name = next(self.names)
        return self.reuse(
            "number",
            lambda: pm.Normal(name, 0.1, 0.5),
            lambda: pm.StudentT(name, 4.0, mu=0.0, sigma=0.3),
            lambda: pm.Normal(name, 0.0, self.positive()),
            lambda: self.effects()[2],
            lambda: 0.2,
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
            lambda: pm.math.tanh(self.number() * self.column()),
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
    return float(evaluate(graph, given)) - sum(jacobians)


def check(model, rng):
    """Move all that is claimed at once. The reading is taken as it comes, with no verification."""
    terms = terms_of(model)
    reading = planning.read_likelihood(
        model, [model["y"]], terms, set(model.free_RVs), model_link(model)
    )
    start, graph = verification.default_point(model), model.logp()
    densities = verification.Densities(reading, start)
    for _ in range(2):
        here = there = verification.jittered(model, start, 0.3, True, rng)
        for rv, moved in verification.moves(reading, here, 0.2, rng):
            name = model.rvs_to_values[rv].name
            there = there | {name: moved[name]}
        ours = densities.engine(there).sum() - densities.engine(here).sum()
        theirs = log_density(model, graph, there) - log_density(model, graph, here)
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-5)
    return reading


def model_link(model):
    return planning.find_likelihood(model, [model["y"]])[0].links[0]


@pytest.mark.parametrize(
    "seeds", [range(10), pytest.param(range(10, 50), marks=pytest.mark.slow)], ids=str
)
def test_the_joint_density_is_the_models_own(seeds):
    claimed = []
    for seed in seeds:
        print("seed", seed)
        with pm.Model() as model:
            Author(rng := np.random.default_rng(seed)).write()
        reading = check(model, rng)
        (verified, *_) = planning.read(model, terms_of(model), set(model.free_RVs))
        assert verified.others == reading.others and "f" in [term.name for term in verified.terms]
        claimed.append([len(reading.blocks), len(reading.scalars), len(reading.terms) - 1])
    assert (np.mean(np.array(claimed) > 0, axis=0) > 0.1).all()  # There was something to misread.


@pytest.mark.parametrize("name", PRIORS)
def test_a_named_prior_needs_no_graph(name):
    arguments = dict(zip(PRIORS[name].keywords, (1.5, 2.5, 0.7), strict=False))
    with pm.Model() as model:
        s = getattr(pm, name)("s", **arguments)
        x = np.linspace(0, 1, N)
        pm.Normal("y", pas.Spline("f", x), 1 + s * s, observed=x)
    assert [one.prior for one in check(model, np.random.default_rng(0)).scalars.values()] == [name]
