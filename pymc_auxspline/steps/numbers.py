"""Reading a model's scalars, and the numbers that depend on them, as expressions."""

import math

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph import ancestors
from pytensor.tensor.basic import Alloc, MakeVector

from pymc_auxspline.model.algebra import Addends, Splitter, bare, is_number, is_op
from pymc_auxspline.model.graphs import Tensor, evaluate, is_constant, reads
from pymc_auxspline.model.scalars import POSITIVE, PRIORS, REAL, Scalar
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, apply, expression

_OPERATIONS = {
    ps.Add: "add",
    ps.Mul: "mul",
    ps.TrueDiv: "div",
    ps.Pow: "pow",
    ps.Exp: "exp",
    ps.Log: "log",
    ps.Log1p: "log1p",
    ps.Abs: "abs",
    ps.math.Sigmoid: "sigmoid",
    ps.math.Softplus: "softplus",
}
_POWERS = {ps.Sqrt: 0.5, ps.Sqr: 2.0, ps.Reciprocal: -1.0}


def support_of(model: pm.Model, rv: Tensor) -> tuple[float, float] | None:
    """Return the range that a variable's transform maps to, if that is a usual one and is fixed."""
    transform = model.rvs_to_transforms.get(rv)
    if transform is None:
        return REAL
    if type(transform) is type(transforms.log):
        return POSITIVE
    if type(transform) is type(transforms.logodds):
        return 0.0, 1.0
    if type(transform) is not transforms.Interval:
        return None
    lower, upper = transform.args_fn(*rv.owner.inputs)
    bounds = [
        pt.as_tensor(-math.inf if lower is None else lower),
        pt.as_tensor(math.inf if upper is None else upper),
    ]
    if not all(is_number(bound) and is_constant(bound) for bound in bounds):
        return None
    return float(evaluate(bounds[0]).item()), float(evaluate(bounds[1]).item())


class Translator:
    """Turns graphs that have one entry into expressions.

    A graph that reads none of the `scalars` becomes an input, which PyTensor evaluates. If a graph
    reads a scalar in a way that no expression can write, that scalar is put among the `lost`.
    """

    def __init__(self, scalars: dict[Tensor, str], split: Splitter) -> None:
        self.scalars, self.split = scalars, split
        self.given: dict[Tensor, str] = {}
        self.lost: set[Tensor] = set()

    def __call__(self, graph: Tensor) -> Expression:
        """Translate a graph."""
        graph = bare(graph)
        if graph in self.scalars:
            return Expression(self.scalars[graph])
        if is_constant(graph):
            return expression(evaluate(graph).item())
        if not reads(graph, self.scalars):
            return Expression(self.given.setdefault(graph, f"/given/{len(self.given)}"))
        if is_op(graph, ps.Sign) and self.split.is_positive(graph.owner.inputs[0]):
            return ONE
        if not is_op(graph, *_OPERATIONS, *_POWERS, ps.Sub, ps.Neg):
            self.lost |= self.scalars.keys() & set(ancestors([graph]))
            return ZERO
        kind = type(graph.owner.op.scalar_op)
        first, *rest = map(self, graph.owner.inputs)
        if kind in _POWERS:
            return first ** _POWERS[kind]
        if kind in (ps.Sub, ps.Neg):
            return first - rest[0] if rest else -1.0 * first
        for other in rest:
            first = apply(_OPERATIONS[kind], first, other)
        return first if rest else apply(_OPERATIONS[kind], first)

    def total(self, addends: Addends) -> Expression:
        """Translate a sum."""
        return sum((coefficient * self(graph) for graph, coefficient in addends.items()), ZERO)

    def entries(self, vector: Tensor, size: int) -> tuple[Expression, ...]:
        """Translate each entry of a vector, or of a number that stands for one."""
        vector = bare(vector)
        if vector.owner and isinstance(vector.owner.op, Alloc):
            return self.entries(vector.owner.inputs[0], size)
        if vector.owner and isinstance(vector.owner.op, MakeVector) and not is_number(vector):
            return tuple(map(self, vector.owner.inputs))
        return (self(vector),) if is_number(vector) else tuple(self(vector[i]) for i in range(size))

    def scalar(self, rv: Tensor, support: tuple[float, float], arguments: list[Tensor]) -> Scalar:
        """Return a scalar, with a named prior if it has one that suits its transform."""
        name = next((key for key in PRIORS if type(rv.owner.op) is getattr(pm, key).rv_type), None)
        if name is not None:
            keywords, natural, _ = PRIORS[name]
            found = [self(one) for one in arguments]
            if name == "Gamma":  # Its op takes the scale.
                found[1] = found[1] ** -1.0
            # PyTensor's op for a half normal has a location first.
            extra = found[: len(found) - len(keywords)]
            own = found[len(found) - len(keywords) :]
            each = zip(keywords, arguments[len(extra) :], strict=True)
            signed = ("alpha",) if name == "Cauchy" else ("mu", "lower", "upper")
            in_range = all(key in signed or self.split.is_positive(one) for key, one in each)
            if (
                in_range
                and all(one == ZERO for one in extra)
                and support == (natural or tuple(one.head for one in own))
            ):
                return Scalar(rv.name, name, tuple(own), support)
        return Scalar(rv.name, None, (), support)
