"""The random variables of a term, and their joint density.

Each has an op of its own, by which the step methods know it. The inputs of `CoefficientsRV`
are the whole term, so it can be read back from any copy of the model.

That density is the prior of the paper's section 2.1: equation 5 for z, uniform locations, and
equation 4 for the coefficients.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import SharedVariable
from pytensor.graph import Op

from pymc_auxspline import compat
from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.data.levels import Levels
from pymc_auxspline.model import prior_draws
from pymc_auxspline.model.callers import refuse_unsuited_methods
from pymc_auxspline.model.frame import Frame
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.ops import ArrayOp, DesignFactorOp, DesignOp
from pymc_auxspline.numerics.basis import columns_per_knot, n_columns
from pymc_auxspline.numerics.densities import (
    C_TAIL,
    FLATNESS,
    LOG_C_NONE,
    P_NONE,
    c_log_density,
    increment_precision,
)
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.numerics.precision import SEEDS

Graphs = Callable[..., tuple[Tensor, ...]]
_HALF_LOG_TAU = 0.5 * np.log(2.0 * np.pi)


class TermRV(SymbolicRandomVariable):
    """A variable of a term. Its inputs are a generator, a starting value, and its parameters."""

    elementwise = False
    # `steps` sets this. Each op holds it, so that unpickling a model also registers its step.
    step_method: type | None = None

    @classmethod
    def build(cls, draw: Graphs, *parameters: Tensor) -> Tensor:
        """Make the variable from a function of a generator and the parameters."""
        rng = normalize_rng_param(None)
        inner = [value.type() for value in (rng, *parameters)]
        shapes = [
            "("
            + ",".join(f"d{i}_{axis}" for axis in range(0 if cls.elementwise else value.ndim))
            + ")"
            for i, value in enumerate(parameters)
        ]
        signature = f"[rng],{','.join(shapes)}->[rng],{shapes[0]}"
        op = cls(inputs=inner, outputs=list(draw(*inner)), extended_signature=signature)
        op.step_method = cls.step_method
        return op(rng, *parameters)


class IndicatorsRV(TermRV):
    """z."""

    name = "knot_indicators"
    _print_name = ("KnotIndicators", "\\operatorname{KnotIndicators}")


class LocationsRV(TermRV):
    """gamma."""

    name = "knot_locations"
    _print_name = ("KnotLocations", "\\operatorname{KnotLocations}")


class SpreadRV(TermRV):
    """c."""

    name = "hyper_g"
    elementwise = True
    _print_name = ("HyperG", "\\operatorname{HyperG}")


class CoefficientsRV(TermRV):
    """beta. Its parameters are z, gamma, c, scale and then the `Frame`.

    Its density also reads the term's `resolution`, which a step sets once it has seen y. That is
    no input of the variable, since PyMC would draw the curve from its prior again wherever a model
    and a trace differed in one.
    """

    resolution: SharedVariable
    axis: Axis  # These two say how `evaluate` is to read its arguments.
    levels: Levels | None
    is_one_curve: bool  # It has neither `by` nor `curves`.
    name = "spline_coefficients"
    _print_name = ("SplineCoefficients", "\\operatorname{SplineCoefficients}")


def seeded(function: Callable[..., Array], pick: Graphs = lambda *rest: rest) -> Graphs:
    """Return a draw by a function of a starting value, a seed, and some of the parameters."""

    def draw(rng: Tensor, start: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        rng, seed = compat.draw(pt.random.integers, rng, 0, SEEDS)
        return rng, ArrayOp(function)(start, seed, *pick(*rest))

    return draw


def indicators(frame: Frame) -> Tensor:
    """Make z."""
    draw = seeded(prior_draws.draw_indicators)
    return IndicatorsRV.build(draw, frame.start_z, *frame.saved)


def locations(frame: Frame, z: Tensor) -> Tensor:
    """Make gamma."""
    draw = seeded(prior_draws.draw_locations)
    return LocationsRV.build(draw, frame.start_gamma, z, *frame.saved)


def spread(frame: Frame, z: Tensor) -> Tensor:
    """Make c, which starts at the number of rows."""

    def draw(rng: Tensor, rows: Tensor, p_none: Tensor) -> tuple[Tensor, Tensor]:
        rng, none = compat.draw(pt.random.bernoulli, rng, p_none * pt.ones_like(rows))
        rng, tiny = compat.draw(pt.random.lognormal, rng, pt.full_like(rows, LOG_C_NONE), 1.0)
        rng, tail = compat.draw(pt.random.exponential, rng, pt.ones_like(rows))
        return rng, pt.switch(none, tiny, rows * pt.expm1(tail / C_TAIL))

    term, p_none = frame.read(), pt.constant(0.0)
    if term.settings.select:
        p_none = P_NONE * pt.eq(z.sum(), term.plainest_count)
    return SpreadRV.build(
        draw, pt.full_like(frame.loc, frame.counts.sum()), p_none.astype("float64")
    )


def coefficients(frame: Frame, z: Tensor, gamma: Tensor, c: Tensor, scale: Tensor) -> Tensor:
    """Make beta."""
    draw = seeded(prior_draws.draw_coefficients, lambda *rest: (*rest[:4], *Frame(*rest[4:]).saved))
    beta = CoefficientsRV.build(draw, frame.start_beta, z, gamma, c, scale, *frame)
    beta.owner.op.resolution = pytensor.shared(np.array(0.0))
    return beta


def apply_design(frame: Frame, x: Tensor, z: Tensor, gamma: Tensor, beta: Tensor) -> Tensor:
    """Return X b at x."""
    return DesignOp(frame.read_settings().space(), "apply")(x, gamma, z, frame.domain, beta)


def level(frame: Frame, at_sites: Tensor) -> Tensor:
    """Return the mean over the training rows of a curve that is given at the sites."""
    return (at_sites * frame.counts).sum(axis=-1) / frame.counts.sum()


@_support_point.register(TermRV)
def _start(op: Op, rv: Tensor, rng: Tensor, start: Tensor, *parameters: Tensor) -> Tensor:
    return start


@_logprob.register(IndicatorsRV)
def _indicators_logp(
    op: Op, values: Sequence[Tensor], *parameters: Tensor, **kwargs: object
) -> Tensor:
    (z,), log_prior = values, parameters[6]
    refuse_unsuited_methods(z)
    count = z.sum()
    most = log_prior.shape[0] - 1
    allowed = pt.all(pt.eq(z, 0) | pt.eq(z, 1)) & (count <= most)
    return pt.switch(allowed, log_prior[pt.clip(count, 0, most)], -np.inf)


@_logprob.register(LocationsRV)
def _locations_logp(
    op: Op, values: Sequence[Tensor], *parameters: Tensor, **kwargs: object
) -> Tensor:
    """Return the uniform density. An interval of no width is a point mass."""
    (gamma,), lower, upper = values, parameters[6][:, 0], parameters[6][:, 1]
    refuse_unsuited_methods(gamma)
    density = -pt.log(pt.switch(upper > lower, upper - lower, 1.0))
    return pt.switch((gamma >= lower) & (gamma <= upper), density, -np.inf).sum()


@_logprob.register(SpreadRV)
def _spread_logp(
    op: Op, values: Sequence[Tensor], rng: Tensor, rows: Tensor, p_none: Tensor, **kwargs: object
) -> Tensor:
    return pt.switch(values[0] > 0.0, c_log_density(values[0], rows, p_none), -np.inf)


@_logprob.register(CoefficientsRV)
def _coefficients_logp(
    op: Op,
    values: Sequence[Tensor],
    rng: Tensor,
    start: Tensor,
    *parameters: Tensor,
    **kwargs: object,
) -> Tensor:
    """Return the density of the m coefficients in use, and of standard normal padding.

    With u the level of the curve f = X b over the n rows, and v = c scale**2, it is

        det(P)**1/2 n**-1/2 (2 pi v)**-(m - 1)/2 exp(-(|f - u|**2 + penalty b'Rb) / (2 v)) p(u).

    p(u) is N(0, v / n) if c is fixed, which makes this the paper's g-prior, and Cauchy(0, scale)
    if c is learned. With no intercept u never reaches the curve, and is N(0, scale**2). The
    determinant is zero if the knots are not allowed. A monotone curve has rises between
    its coefficients in place of all but p(u): each is zero with chance one half, or else normal.
    With `flat` the density is a mixture of that above and the same with flat pieces. The
    factors of `numerics.placing`, which depend on the knots alone, are counted once here.
    """
    (beta,) = values
    z, gamma, c, scale = parameters[:4]
    frame = Frame(*parameters[4:])
    settings = frame.read_settings()
    rows = frame.counts.sum()
    space = settings.space()
    m = pt.maximum(
        n_columns(space, 2) + (z.sum() - 2) * columns_per_knot(space), n_columns(space, 0)
    )
    curve = apply_design(frame, frame.sites, z, gamma, beta)
    u = level(frame, curve)
    variance = c * scale**2
    knots = gamma, z, frame.domain, frame.sites, frame.counts, op.resolution
    design, placing = DesignFactorOp(settings, 0.0)(*knots)
    used = pt.arange(beta.shape[-1]) < m
    if settings.monotone:
        rises = settings.monotone * pt.diff(beta) * used[1:]
        precision = increment_precision(rows, pt.maximum(m, 2)) / variance
        free = (rises > 0.0).sum(axis=-1)
        total = 0.5 * (
            free * pt.log(precision / (2.0 * np.pi)) - precision * (rises**2).sum(axis=-1)
        )
        total -= (m - 1 - free) * np.log(2.0)
        total = pt.switch(pt.all(rises >= 0.0), total, -np.inf)
    else:
        squares = (frame.counts * (curve - u[..., None]) ** 2).sum(axis=-1)
        if settings.penalty:
            shape = beta - u[..., None]
            ranked = frame.training_x if settings.by_rank else np.empty(0)
            rough = DesignOp(space, "roughness")(ranked, gamma, z, frame.domain, shape)
            squares += settings.penalty * rows * (shape * rough).sum(axis=-1)
        total = (m - 1) * pt.log(2.0 * np.pi * variance) + squares / variance
        total = design - 0.5 * (pt.log(rows) + total)
    if settings.learn_c and settings.intercept:
        total -= pt.log(np.pi * scale) + pt.log1p((u / scale) ** 2)
    else:
        level_variance = variance / rows if settings.intercept else scale**2
        total -= _HALF_LOG_TAU + 0.5 * (pt.log(level_variance) + u**2 / level_variance)
    padding = pt.switch(used, 0.0, -_HALF_LOG_TAU - 0.5 * beta**2)
    total = total.sum() + padding.sum() + placing
    if settings.flat:
        flat = DesignFactorOp(settings, FLATNESS)(*knots)[0]
        rises = (beta[..., 1::2] - beta[..., ::2]) * used[::2]
        exponent = 0.5 * FLATNESS * rows * (rises**2).sum(axis=-1) / variance
        log_odds = (flat - design - exponent).sum() + np.float64(settings.log_odds_of_flat)
        total += pt.softplus(log_odds) + np.log1p(-settings.flat)
    return pt.switch((design > -np.inf) & pt.all(scale > 0.0), total, -np.inf)
