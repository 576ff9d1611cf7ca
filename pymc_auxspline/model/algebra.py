"""Recognising sums and linear maps in a PyTensor graph.

This is how a model written by hand is read as an additive one. A graph that is not plainly linear
is taken not to be, which costs speed and never exactness.
"""

import math
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import SpecifyShape
from scipy import sparse

from pymc_auxspline.model.graphs import Tensor, UnknownInputError, evaluate, is_constant
from pymc_auxspline.numerics.jit import Array

Addends = dict[Tensor, float]  # Graphs, each with its coefficient.
Shapes = dict[Tensor, tuple[int, ...]]
_REARRANGING = ("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape")
_NEVER_NEGATIVE = (ps.Exp, ps.Sqrt, ps.Sqr, ps.Abs, ps.math.Sigmoid, ps.math.Softplus)


class NotLinearError(ValueError):
    """A graph is not known to be linear in a variable."""


def is_op(value: Tensor, *kinds: type) -> bool:
    """Tell whether a graph is the output of some kind of elementwise op."""
    op = value.owner and value.owner.op
    return isinstance(op, Elemwise) and type(op.scalar_op) in kinds


def is_number(value: Tensor) -> bool:
    """Tell whether a graph has one entry, whatever its shape."""
    return all(value.type.broadcastable)


def is_fixed(value: Tensor) -> bool:
    """Tell whether a graph holds nothing but constants and data."""
    return all(
        part.owner or isinstance(part, Constant | SharedVariable) for part in ancestors([value])
    )


def _is_copy(value: Tensor) -> bool:
    widens = is_op(value, ps.Cast) and value.dtype == "float64"
    op = value.owner and value.owner.op
    return widens or is_op(value, ps.Identity) or isinstance(op, ViewOp | SpecifyShape)


def bare(value: Tensor) -> Tensor:
    """Strip the ops that only name a value, or give a number more axes."""
    while _is_copy(value) or (
        value.owner and isinstance(value.owner.op, DimShuffle) and is_number(value)
    ):
        value = value.owner.inputs[0]
    return value


def combine(*parts: tuple[float, Addends]) -> Addends:
    """Add up multiples of some sums."""
    total: Addends = {}
    for factor, addends in parts:
        for graph, coefficient in addends.items():
            total[graph] = total.get(graph, 0.0) + factor * coefficient
    return {graph: coefficient for graph, coefficient in total.items() if coefficient}


class Splitter:
    """Writes a value, its log or its logit as a sum. Equal parts come out as the same graph."""

    def __init__(self, least: dict[Tensor, float]) -> None:
        """Take the lower bounds of some inputs."""
        self.least, self.logs = least, dict[Tensor, Tensor]()

    def on(self, link: str, value: Tensor) -> Addends:
        """Split a value on the scale of a link."""
        return {"identity": self.identity, "log": self.log, "logit": self.logit}[link](value)

    def _lower_bound(self, value: Tensor) -> float:
        """Bound a sum of inputs and fixed values from below."""
        value = bare(value)
        if is_op(value, ps.Add):
            return sum(map(self._lower_bound, value.owner.inputs))
        if is_op(value, ps.Sub) and is_fixed(taken := value.owner.inputs[1]):
            return self._lower_bound(value.owner.inputs[0]) + self._lower_bound(-1.0 * taken)
        return (
            float(evaluate(value).astype(float).min(initial=np.inf))
            if is_fixed(value)
            else self.least.get(value, -np.inf)
        )

    def is_positive(self, value: Tensor) -> bool:
        """Tell whether a value is sure never to be negative."""
        value = bare(value)
        if self._lower_bound(value) >= 0.0 or is_op(value, *_NEVER_NEGATIVE):
            return True
        if is_op(value, ps.Add, ps.Mul, ps.TrueDiv, ps.Reciprocal):
            return all(map(self.is_positive, value.owner.inputs))
        is_power = is_op(value, ps.Pow) and is_constant(value.owner.inputs[1])
        if is_power and (evaluate(value.owner.inputs[1]) % 2 != 1).all():
            return True  # Only an odd power keeps a sign. A root of a negative value is NaN.
        if is_op(value, ps.Pow, ps.Sign) or (
            value.owner and type(value.owner.op).__name__ in _REARRANGING
        ):
            return self.is_positive(value.owner.inputs[0])
        return False

    def floor(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Split a value into a fixed number, perhaps zero, and a positive value for each row."""
        value = bare(value)
        if is_op(value, ps.Add) and len(value.owner.inputs) == 2 and not is_number(value):
            least, rest = sorted(value.owner.inputs, key=is_number, reverse=True)
            if (
                is_number(least)
                and is_fixed(least)
                and self.is_positive(least)
                and self.is_positive(rest)
            ):
                return least.sum(), rest
        return pt.constant(0.0), value

    def identity(self, value: Tensor) -> Addends:
        """Split a value."""
        value = bare(value)
        parts = value.owner.inputs if value.owner else []
        if is_op(value, ps.Add):
            return combine(*((1.0, self.identity(part)) for part in parts))
        if is_op(value, ps.Sub, ps.Neg):
            signs = (1.0, -1.0)[-len(parts) :]
            return combine(*zip(signs, map(self.identity, parts), strict=True))
        return self.log(parts[0]) if is_op(value, ps.Log) else {value: 1.0}

    def log(self, value: Tensor) -> Addends:
        """Split the log of a value."""
        value = bare(value)
        parts = value.owner.inputs if value.owner else []
        if is_op(value, ps.Exp):
            return self.identity(parts[0])
        if is_op(value, ps.Sqrt):
            return combine((0.5, self.log(parts[0])))
        # Two factors that may be negative have a positive product, but no logs.
        if (
            is_op(value, ps.Mul, ps.TrueDiv, ps.Reciprocal)
            and sum(map(self.is_positive, parts)) >= len(parts) - 1
        ):
            signs = (1.0,) * len(parts) if is_op(value, ps.Mul) else (1.0, -1.0)[-len(parts) :]
            return combine(*zip(signs, map(self.log, parts), strict=True))
        if value not in self.logs:
            self.logs[value] = pt.log(value.astype("float64"))
        return {self.logs[value]: 1.0}

    def logit(self, value: Tensor) -> Addends:
        """Split the logit of a value. A logistic function comes apart, and so does a / (a + b)."""
        value = bare(value)
        if is_op(value, ps.math.Sigmoid):
            return self.identity(value.owner.inputs[0])
        if is_op(value, ps.TrueDiv) and is_op(total := bare(value.owner.inputs[1]), ps.Add):
            own = bare(value.owner.inputs[0])
            parts = [bare(part) for part in total.owner.inputs]
            if len(parts) == 2 and own in parts and any(map(self.is_positive, parts)):
                parts.remove(own)
                return combine((1.0, self.log(own)), (-1.0, self.log(parts[0])))
        return combine((1.0, self.log(value)), (-1.0, self.log(1.0 - value.astype("float64"))))

    def are_complements(self, p: Tensor, q: Tensor) -> bool:
        """Tell whether two values add up to one, by their form."""
        p, q = bare(p), bare(q)
        if is_op(p, ps.math.Sigmoid) and is_op(q, ps.math.Sigmoid):
            return not combine((1.0, self.logit(p)), (1.0, self.logit(q)))
        left = total(combine((1.0, self.identity(p)), (1.0, self.identity(q))))
        return left is not None and is_constant(left) and bool((evaluate(left) == 1.0).all())

    def share_and_total(self, a: Tensor, b: Tensor) -> tuple[Addends, Addends]:
        """Split logit(a / (a + b)) and log(a + b), if a and b are p and 1 - p times one total."""
        own = self.log(a)
        ratio = combine((1.0, own), (-1.0, self.log(b)))
        factors = {ratio[log]: value for value, log in self.logs.items() if log in ratio}
        if (
            len(ratio) != 2
            or factors.keys() != {1.0, -1.0}
            or not self.are_complements(*factors.values())
        ):
            raise NotLinearError
        return self.logit(factors[1.0]), combine((1.0, own), (-1.0, self.log(factors[1.0])))


def total(addends: Addends) -> Tensor | None:
    """Add up some addends. If there are none, return None."""
    parts = [graph.astype("float64") * coefficient for graph, coefficient in addends.items()]
    return sum(parts[1:], parts[0]) if parts else None


class LinearMap(NamedTuple):
    """The part of a value that is gain * matrix @ leaf, with both of them flattened."""

    matrix: sparse.csr_array
    shape: tuple[int, ...]
    gain: Tensor | None = None  # A positive random number, or None for one.
    pure: bool = True  # The value has no other part.

    def broadcast(self, shape: tuple[int, ...]) -> sparse.csr_array:
        """Return the matrix for the value when it is broadcast to a shape."""
        places = np.arange(self.matrix.shape[0]).reshape(self.shape)
        return self.matrix[np.broadcast_to(places, shape).ravel()]


class Tracer:
    """Follows one leaf through some graphs, given the shapes of the random inputs.

    A `lenient` one passes over random factors and addends: it tells only whether a map is linear.
    """

    def __init__(
        self,
        leaf: Tensor,
        shapes: Shapes,
        split: Splitter,
        lenient: bool = False,
    ) -> None:
        self.leaf = leaf
        self.shapes = shapes
        self.split = split
        self.lenient = lenient
        # Products of a gain and the leaf that have no other part, with their shapes.
        self.products: Shapes = {}

    def reaches(self, value: Tensor) -> bool:
        """Tell whether a value reads the leaf."""
        return self.leaf in ancestors([value])

    def _fixed(self, value: Tensor) -> Array:
        try:
            return evaluate(value)
        except UnknownInputError as error:
            raise NotLinearError from error

    def _shape(self, value: Tensor) -> tuple[int, ...]:
        if is_number(value) or self.lenient:
            return (1,) * value.ndim
        above = set(ancestors([value], blockers=self.shapes))
        zeros = {
            leaf: np.zeros(shape, leaf.dtype)
            for leaf, shape in self.shapes.items()
            if leaf in above
        }
        try:
            return evaluate(value, zeros).shape
        except UnknownInputError as error:
            raise NotLinearError from error

    def trace(self, value: Tensor) -> LinearMap:
        """Return the linear map from the leaf to a value that reads it."""
        if value is self.leaf:
            shape = self.shapes[value]
            return LinearMap(sparse.eye_array(math.prod(shape), format="csr"), shape)
        op, parts = value.owner.op, value.owner.inputs
        inside = [i for i, part in enumerate(parts) if self.reaches(part)]
        if is_op(value, ps.Add, ps.Sub, ps.Neg):
            return self._sum(value, parts, inside)
        if len(inside) > 1:
            raise NotLinearError
        inner = self.trace(parts[inside[0]])
        first = inside[0] == 0
        others = [part for i, part in enumerate(parts) if i not in inside]
        if first and _is_copy(value):
            return inner
        if is_op(value, ps.Mul) or (first and is_op(value, ps.TrueDiv)):
            product = self._product(inner, others, is_op(value, ps.TrueDiv))
            if product.pure and product.gain is not None:
                self.products[value] = np.broadcast_shapes(product.shape, (1,) * value.ndim)
            return product
        fixed = [self._fixed(part) for part in others]
        places = np.arange(inner.matrix.shape[0], dtype=float).reshape(inner.shape)
        if first and type(op).__name__ in _REARRANGING:
            moved = evaluate(value, {parts[0]: places})
            return inner._replace(matrix=inner.matrix[moved.ravel().astype(int)], shape=moved.shape)
        if isinstance(op, Sum):
            kept = places.sum(axis=op.axis, keepdims=True).shape
            gather = LinearMap(sparse.eye_array(math.prod(kept), format="csr"), kept)
            matrix = gather.broadcast(inner.shape).T
            shape = places.sum(axis=op.axis).shape
        elif isinstance(getattr(op, "core_op", op), Dot) and max(part.ndim for part in parts) <= 2:
            if first:
                rows = math.prod(inner.shape[:-1])
                right = np.atleast_2d(fixed[0].T)
                matrix = sparse.kron(sparse.eye_array(rows), right)
                shape = np.dot(places, fixed[0]).shape
            else:
                columns = math.prod(inner.shape[1:])
                left = np.atleast_2d(fixed[0])
                matrix = sparse.kron(left, sparse.eye_array(columns))
                shape = np.dot(fixed[0], places).shape
        else:
            raise NotLinearError
        return inner._replace(matrix=sparse.csr_array(matrix @ inner.matrix), shape=shape)

    def _sum(self, value: Tensor, parts: list[Tensor], inside: list[int]) -> LinearMap:
        signs = [1.0] * len(parts) if is_op(value, ps.Add) else [1.0, -1.0][-len(parts) :]
        inner = [self.trace(parts[i]) for i in inside]
        if len(inner) > 1 and any(one.gain is not None for one in inner):
            raise NotLinearError
        shapes = [self._shape(part) for i, part in enumerate(parts) if i not in inside]
        shape = np.broadcast_shapes(*shapes, *(one.shape for one in inner))
        matrix = sum(signs[i] * one.broadcast(shape) for i, one in zip(inside, inner, strict=True))
        return LinearMap(
            matrix, shape, inner[0].gain, not shapes and all(one.pure for one in inner)
        )

    def _product(self, inner: LinearMap, others: list[Tensor], divides: bool) -> LinearMap:
        for other in others:
            if is_fixed(other):
                with np.errstate(divide="ignore"):
                    factor = evaluate(other).astype(float) ** (-1 if divides else 1)
                shape = np.broadcast_shapes(inner.shape, factor.shape)
                scaling = sparse.diags_array(np.broadcast_to(factor, shape).ravel())
                inner = inner._replace(
                    matrix=sparse.csr_array(scaling @ inner.broadcast(shape)), shape=shape
                )
            elif is_number(other) and self.split.is_positive(other):
                factor = pt.reciprocal(bare(other)) if divides else bare(other)
                inner = inner._replace(gain=factor if inner.gain is None else inner.gain * factor)
            elif not self.lenient:
                raise NotLinearError
        return inner
