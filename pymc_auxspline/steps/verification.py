"""Trusting a reading only if its joint density is the model's own.

Each variable that a reading claims is moved alone, from a point at which nothing is zero and no
discrete variable is at its start. Then they are all moved far. The change in the engine's
log-likelihood, and in the log of all its priors, must be that of `model.logp`. On any doubt the
terms go to the general sampler, which reads nothing. A chain makes the same test at a few of its
own draws.
"""

import contextlib
import itertools
import weakref
from collections.abc import Iterator

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression

from pymc_auxspline.model.autoregressive import OutliersRV
from pymc_auxspline.model.graphs import Tensor, evaluate_all, reads, unlabelled
from pymc_auxspline.model.surface_knots import some_knots
from pymc_auxspline.model.variables import TermRV
from pymc_auxspline.numerics.jit import Array, Floats
from pymc_auxspline.steps.binding import Binding, BoundSampler
from pymc_auxspline.steps.functions import Codec, Point, log_factors
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.terms import ModelTerm, surfaces_of, terms_of

# How far to move the variables. A smaller step is tried if a larger one leaves the support.
STEPS = (0.3, 0.03, 0.003)
# The error allowed, as a share of a change and of the densities themselves. PyMC rounds some of
# its constants to single precision.
OF_CHANGE, OF_DENSITY = 1e-4, 1e-10
# What a graph may raise if it is not what it was taken for, or if its shapes clash.
DOUBTS = (ValueError, IndexError, TypeError, AssertionError, NotImplementedError, ArithmeticError)

_verified: weakref.WeakKeyDictionary[pm.Model, set[tuple[int, ...]]] = weakref.WeakKeyDictionary()

# Coefficients move by this share of a step, since a link may exponentiate their sum.
OF_COEFFICIENTS = 0.1
# The far moves, on the scales on which the variables are sampled.
FAR_STEPS = (1.5, 4.0)
# The error allowed between two whole points: in logs, as a share of the change, and as a share of
# the densities. The graph is run without its stabilising rewrites, so far out it loses digits.
IN_LOGS, OF_FAR_CHANGE, OF_FAR_DENSITY = 0.01, 3e-3, 1e-8
# If y has next to no noise, rounding matters too. It is measured by a relative change of this size.
NUDGE = 1e-13


def default_point(model: pm.Model) -> Point:
    """Return `model.initial_point()`, without compiling anything."""
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    values = evaluate_all(unlabelled(list(graphs)))
    return {
        value.name: one.astype(value.dtype)
        for value, one in zip(model.value_vars, values, strict=True)
    }


def _moved_term(
    term: ModelTerm, part: str, point: Point, step: float, rng: np.random.Generator
) -> Array:
    """Return another value for one part of a term, which its prior mostly allows."""
    codec = Codec(term.model, term.free[part])
    arrays = term.frame.read()
    old = codec.read(point)
    if part == "z":
        new = np.where(np.arange(len(old)) == rng.integers(len(old)), 1 - old, old)
    elif part == "gamma":
        new = old + step * (rng.uniform(*arrays.intervals.T) - old)
    elif part == "c":
        new = old * np.exp(rng.normal(size=old.shape))
    else:
        change = OF_COEFFICIENTS * step * rng.normal(size=old.shape)
        new = old + (
            arrays.settings.monotone * np.abs(change).cumsum(axis=-1)
            if arrays.settings.monotone
            else change
        )
    return codec.write(np.asarray(new))


def moves(
    reading: Reading, point: Point, step: float, rng: np.random.Generator
) -> Iterator[tuple[Tensor, Point]]:
    """Yield each variable that a reading claims, with a point in which it alone has moved."""
    values = reading.model.rvs_to_values
    for term in reading.terms:
        for part, rv in term.free.items():
            yield rv, point | {values[rv].name: _moved_term(term, part, point, step, rng)}
    for rv in reading.others:
        old = point[values[rv].name]
        if rv is reading.outliers:
            new = np.where(np.arange(len(old)) == rng.integers(len(old)), (old + 1) % 3, old)
        elif rv in reading.sums_of_knots:
            new = some_knots(len(old), 1, OF_COEFFICIENTS * step, rng)
        else:
            new = old + step * rng.normal(size=old.shape)
        yield rv, point | {values[rv].name: np.asarray(new, old.dtype)}


class Densities:
    """The log-likelihood and the log of all the other factors, by the engine and by the model."""

    def __init__(self, reading: Reading, point: Point) -> None:
        self.reading, model = reading, reading.model
        binding = Binding(reading, [set(term.free) for term in reading.terms], None)
        self.bound = BoundSampler(binding, point, np.random.default_rng(0))
        everything = model.basic_RVs + model.potentials
        self.factors = dict(zip(everything, log_factors(model, []), strict=True))

    def engine(self, point: Point) -> Floats:
        """Return the engine's. It holds a block times its gain, which brings a Jacobian."""
        bound, sampler = self.bound, self.bound.sampler
        if not bound.load(point):
            return np.full(2, -np.inf)
        likelihood = sampler.log_likelihood()
        priors = sampler.log_prior()
        priors += sum(state.size * np.log(bound.gain(block)) for _, block, state in bound.blocks)
        if bound.binding.other_factors is not None:
            priors += sampler.scalars.other_factors()
        return np.array([likelihood, priors])

    def model(self, point: Point, moved: Tensor | None = None) -> Floats:
        """Return the model's, leaving out the factors that do not read a variable."""
        model, total = self.reading.model, np.zeros(2)
        given = {value: point[value.name] for value in model.value_vars}
        for i, is_likelihood in enumerate((True, False)):
            graphs = [
                graph
                for factor, graph in self.factors.items()
                if (factor in self.reading.factors) == is_likelihood
                if moved is None or reads(graph, [model.rvs_to_values[moved]])
            ]
            try:
                total[i] = sum(evaluate_all(graphs, given))
            except pm.logprob.utils.ParameterValueError:
                total[i] = -np.inf
        return total

    def agree_between(self, point: Point, other: Point) -> bool:
        """Tell whether both change alike, as what the reading claims takes another point's values.

        A likelihood may overflow in the graph where it is merely small, so that counts for nothing.
        """
        reading, values = self.reading, self.reading.model.rvs_to_values
        claimed = [*(rv for term in reading.terms for rv in term.free.values()), *reading.others]
        moved = point | {values[rv].name: other[values[rv].name] for rv in claimed}
        before, after = self.model(point), self.model(moved)
        ours = self.engine(moved) - self.engine(point)
        if not np.isfinite(before).all() or (np.isfinite(after[1]) and not np.isfinite(after[0])):
            return True
        if not np.isfinite(after[1]):
            return not np.isfinite(ours).all()
        allowed = IN_LOGS + OF_FAR_CHANGE * np.abs(after - before) + OF_FAR_DENSITY * np.abs(before)
        errors = np.abs(ours - (after - before))
        if (errors <= allowed).all():
            return True
        betas = (values[term.beta].name for term in reading.terms)
        nudged = {name: (1.0 + NUDGE) * point[name] for name in betas}
        return bool((errors <= allowed + np.abs(self.model(point | nudged) - before)).all())


def jittered(
    model: pm.Model, point: Point, step: float, knots: bool, rng: np.random.Generator
) -> Point:
    """Move every continuous variable, claimed or not, so that no product hides behind a zero.

    With `knots`, each term that has none is given one, without which it may be zero everywhere.
    """
    values, found = model.rvs_to_values, dict(point)
    for rv in model.free_RVs:
        old = point[values[rv].name]
        if old.dtype.kind == "f" and not isinstance(rv.owner.op, TermRV):
            found[values[rv].name] = np.asarray(old + step * rng.normal(size=old.shape), old.dtype)
    for surface in surfaces_of(model):
        slots = len(point[name := values[surface.knots].name])
        found[name] = some_knots(slots, min(slots, 2), OF_COEFFICIENTS * step, rng)
    for term in terms_of(model):
        if knots and "z" in term.free and not point[z := values[term.free["z"]].name].any():
            found[z] = _moved_term(term, "z", point, step, rng)
        found[values[term.beta].name] = _moved_term(term, "beta", point, step, rng)
    return found


def _with_other_discretes(densities: Densities, point: Point, rng: np.random.Generator) -> Point:
    """Move each discrete variable by one, in some of its entries, if the model allows that."""
    model = densities.reading.model
    for rv in model.free_RVs:
        name = model.rvs_to_values[rv].name
        old = point[name]
        if old.dtype.kind == "f" or isinstance(rv.owner.op, TermRV | OutliersRV):
            continue
        some = (rng.random(old.shape) < 0.5) | (old.size == 1)
        for sign in (1, -1):
            moved = point | {name: np.asarray(old + sign * some, old.dtype)}
            with contextlib.suppress(IndexError):
                if np.isfinite(densities.model(moved, rv)).all():
                    point = moved
                    break
    return point


def far_from(reading: Reading, point: Point, step: float, rng: np.random.Generator) -> Point:
    """Return a point in which every claimed coefficient and scalar has moved by about a step."""
    values = reading.model.rvs_to_values
    found = point | {
        values[term.beta].name: _moved_term(term, "beta", point, step / OF_COEFFICIENTS, rng)
        for term in reading.terms
    }
    for rv, moved in moves(reading, point, step, rng):
        if rv in reading.others:
            found[values[rv].name] = moved[values[rv].name]
    return found


def agrees(reading: Reading, rng: np.random.Generator) -> bool:
    """Tell whether the engine's joint density changes as the model's does."""
    start = default_point(reading.model)
    densities = Densities(reading, start)
    for step, knots in itertools.product(STEPS, (True, True, False)):
        point = jittered(reading.model, start, step, knots, rng)
        if np.isfinite(densities.model(point)).all():
            break
    else:
        return False
    point = _with_other_discretes(densities, point, rng)
    here = densities.engine(point)
    for rv, moved in moves(reading, point, step, rng):
        before = densities.model(point, rv)
        there = densities.engine(moved)
        theirs = densities.model(moved, rv) - before
        allowed = OF_CHANGE * np.abs(theirs) + OF_DENSITY * (1.0 + np.abs(here) + np.abs(before))
        both_impossible = not (np.isfinite(theirs).all() or np.isfinite(there).all())
        if not (both_impossible or (np.abs(there - here - theirs) <= allowed).all()):
            return False
    far = (far_from(reading, point, size, rng) for size in FAR_STEPS)
    return bool(np.isfinite(here).all()) and all(densities.agree_between(point, one) for one in far)


def is_verified(reading: Reading) -> bool:
    """Verify a reading once, since PyMC asks several times. A failure may be the data's."""
    model, known = reading.model, _verified.setdefault(reading.model, set())
    parts = (
        *model.basic_RVs,
        *model.potentials,
        None,
        *(term.beta for term in reading.terms),
        *reading.others,
    )
    if (key := (*map(id, parts), hash(reading.link))) not in known:
        with np.errstate(all="ignore"):
            if agrees(reading, np.random.default_rng(0)):
                known.add(key)
    return key in known
