"""Scalars with named priors: the noise sd, a correlation, the sd between groups."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pymc_auxspline.data.design import Saved
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.expressions import ZERO, Expression, apply, exp, log

TENSOR_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "add": pt.add,
    "mul": pt.mul,
    "div": pt.true_div,
    "pow": pt.pow,
    "exp": pt.exp,
    "log": pt.log,
    "log1p": pt.log1p,
    "sigmoid": pt.sigmoid,
    "softplus": pt.softplus,
    "abs": pt.abs,
    "gammaln": pt.gammaln,
}
REAL, POSITIVE = (-math.inf, math.inf), (0.0, math.inf)


def to_tensor(expression: Expression, values: Mapping[str, Tensor]) -> Tensor:
    """Return an expression as a graph, in double precision."""

    def operation(name: str) -> Callable[..., Tensor]:
        return lambda *operands: TENSOR_OPERATIONS[name](*map(_as_double, operands))

    operations = {name: operation(name) for name in TENSOR_OPERATIONS}
    return _as_double(expression.evaluate(values.__getitem__, operations))


def _as_double(value: Tensor | float) -> Tensor:
    return pt.constant(value, dtype="float64") if isinstance(value, float) else value


def _normal(x: Expression, mu: Expression, sigma: Expression) -> Expression:
    return -0.5 * ((x - mu) / sigma) ** 2 - log(sigma)


def _cauchy(x: Expression, mu: Expression, scale: Expression) -> Expression:
    return -1.0 * apply("log1p", ((x - mu) / scale) ** 2) - log(scale)


def _student(x: Expression, nu: Expression, mu: Expression, sigma: Expression) -> Expression:
    constant = apply("gammaln", 0.5 * nu + 0.5) - apply("gammaln", 0.5 * nu) - 0.5 * log(nu)
    return constant - log(sigma) - (0.5 * nu + 0.5) * apply("log1p", ((x - mu) / sigma) ** 2 / nu)


def _gamma(x: Expression, alpha: Expression, beta: Expression) -> Expression:
    return alpha * log(beta) - apply("gammaln", alpha) + (alpha - 1.0) * log(x) - beta * x


def _beta(x: Expression, a: Expression, b: Expression) -> Expression:
    constant = apply("gammaln", a + b) - apply("gammaln", a) - apply("gammaln", b)
    return constant + (a - 1.0) * log(x) + (b - 1.0) * log(1.0 - x)


class Prior(NamedTuple):
    """One of PyMC's distributions."""

    keywords: tuple[str, ...]  # PyMC's names for its arguments.
    support: tuple[float, float] | None  # None if the arguments are the bounds.
    log_density: Callable[..., Expression]  # Up to a constant.


PRIORS = {
    "Flat": Prior((), REAL, lambda x: ZERO),
    "HalfFlat": Prior((), POSITIVE, lambda x: ZERO),
    "Uniform": Prior(("lower", "upper"), None, lambda x, lower, upper: ZERO),
    "Normal": Prior(("mu", "sigma"), REAL, _normal),
    "HalfNormal": Prior(("sigma",), POSITIVE, lambda x, sigma: _normal(x, ZERO, sigma)),
    "LogNormal": Prior(("mu", "sigma"), POSITIVE, lambda x, *rest: _normal(log(x), *rest) - log(x)),
    "Cauchy": Prior(("alpha", "beta"), REAL, _cauchy),
    "HalfCauchy": Prior(("beta",), POSITIVE, lambda x, beta: _cauchy(x, ZERO, beta)),
    "StudentT": Prior(("nu", "mu", "sigma"), REAL, _student),
    "HalfStudentT": Prior(("nu", "sigma"), POSITIVE, lambda x, nu, sd: _student(x, nu, ZERO, sd)),
    "Exponential": Prior(("scale",), POSITIVE, lambda x, scale: -1.0 * x / scale - log(scale)),
    "Gamma": Prior(("alpha", "beta"), POSITIVE, _gamma),
    "InverseGamma": Prior(
        ("alpha", "beta"), POSITIVE, lambda x, *rest: _gamma(x**-1.0, *rest) - 2.0 * log(x)
    ),
    "Beta": Prior(("alpha", "beta"), (0.0, 1.0), _beta),
}


@dataclass(frozen=True)
class Scalar:
    """A random number. It is sampled on an unbounded scale, which is also PyMC's."""

    name: str
    prior: str | None  # None if the model's own graph must give its density.
    arguments: tuple[Expression, ...]
    support: tuple[float, float]
    start: float = 0.0  # On the unbounded scale.

    @classmethod
    def named(
        cls, name: str, prior: str, *arguments: float, start: float | None = None
    ) -> "Scalar":
        """Make a scalar with fixed arguments. By default it starts at zero on its own scale."""
        support = PRIORS[prior].support or (float(arguments[0]), float(arguments[1]))
        given = tuple(Expression(float(argument)) for argument in arguments)
        return cls(name, prior, given, support, 0.0 if start is None else math.log(start))

    @property
    def value(self) -> Expression:
        """The scalar, to use in expressions."""
        return Expression(self.name)

    @property
    def free_name(self) -> str:
        """The name of its value on the unbounded scale."""
        return f"/{self.name}"

    @property
    def definition(self) -> Expression:
        """The scalar as a function of that value."""
        free, (lower, upper) = Expression(self.free_name), self.support
        if math.isfinite(upper - lower):
            return lower + (upper - lower) * apply("sigmoid", free)
        if math.isfinite(lower):
            return lower + exp(free)
        return upper - exp(free) if math.isfinite(upper) else free

    @property
    def first_value(self) -> float:
        """The value at which it starts."""
        return float(self.definition.evaluate(lambda _: self.start))

    @property
    def log_prior(self) -> Expression:
        """The log density of that value, or zero if the prior has no name."""
        if self.prior is None:
            return ZERO
        free, (lower, upper) = Expression(self.free_name), self.support
        jacobian = ZERO if self.support == REAL else free
        if math.isfinite(upper - lower):
            jacobian = free - 2.0 * apply("softplus", free)
        return PRIORS[self.prior].log_density(self.value, *self.arguments) + jacobian

    def save(self) -> Saved:
        """Return it as plain values. JSON has no infinity, so the bounds are text."""
        arguments = [argument.save() for argument in self.arguments]
        return [
            self.name,
            self.prior,
            arguments,
            [repr(bound) for bound in self.support],
            self.start,
        ]

    @classmethod
    def load(cls, saved: Saved) -> "Scalar":
        """Undo `save`."""
        name, prior, arguments, (lower, upper), start = saved
        return cls(
            name, prior, tuple(map(Expression.load, arguments)), (float(lower), float(upper)), start
        )

    def to_model(self, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add the scalar to the current model, given those before it."""
        assert self.prior is not None
        arguments = (to_tensor(argument, scalars) for argument in self.arguments)
        keywords = dict(zip(PRIORS[self.prior].keywords, arguments, strict=True))
        return getattr(pm, self.prior)(self.name, **keywords)
