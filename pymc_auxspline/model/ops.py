"""PyTensor ops for the design matrix and its products, which call the compiled kernels."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, ancestors
from pytensor.tensor import TensorLike

from pymc_auxspline import compat
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics import products
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.curve import evaluate_draws
from pymc_auxspline.numerics.jit import Array, Floats, Ints, digest, inlined, plain
from pymc_auxspline.numerics.moments import allocate_tree
from pymc_auxspline.numerics.placing import log_knot_factors
from pymc_auxspline.numerics.term import Settings


class KernelOp(compat.Op):
    """An op whose value is one function of arrays, on every backend."""

    def __init__(self) -> None:
        _register_with_numba()

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        _register_with_numba()

    def gradients(self, inputs: Sequence[Tensor], cotangent: Tensor) -> list[Tensor]:
        """Return no gradient in any input."""
        return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]

    def compiled(self, node: Apply) -> tuple[Callable[..., Array], str] | None:
        """Return a function for Numba and a digest of its code, or None to go through Python."""
        return None


class DesignOp(KernelOp):
    """The design matrix X(x, gamma, z): itself, or its product with coefficients.

    The action "matrix" builds X in some basis. "apply" gives X b, and "transpose" its gradient
    X'u, both in B-splines and without building X. Inputs: x, gamma, z, domain, then the operand.
    For "transpose" there follows the length of b. "roughness" gives R b, by the ranks of any x.
    The domain of its `kind` is not read.
    """

    __props__ = ("kind", "action", "basis")

    def __init__(self, kind: Space, action: str, basis: str = "bspline") -> None:
        super().__init__()
        self.kind, self.action, self.basis = kind, action, basis

    def make_node(
        self, x: TensorLike, gamma: TensorLike, z: TensorLike, domain: TensorLike, *rest: TensorLike
    ) -> Apply:
        """Apply the op."""
        x, gamma, domain = (pt.as_tensor(value).astype("float64") for value in (x, gamma, domain))
        inputs = [x, gamma, pt.as_tensor(z).astype("int64"), domain, *map(pt.as_tensor, rest)]
        shape: tuple[int | None, ...]
        if self.action == "matrix":
            slots = gamma.type.shape[0]
            shape = (x.type.shape[0], None if slots is None else slots + self.kind.degree + 1)
        else:
            inputs[4] = inputs[4].astype("float64")
            last = {"apply": x.type.shape[0], "roughness": inputs[4].type.shape[-1]}
            shape = (*inputs[4].type.shape[:-1], last.get(self.action))
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])

    def output_shape(self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """Return the shape of the result."""
        if self.action == "matrix":
            return (shapes[0][0], shapes[1][0] + self.kind.degree + 1)
        if self.action == "roughness":
            return shapes[4]
        return (*shapes[4][:-1], shapes[0][0] if self.action == "apply" else node.inputs[5])

    def gradients(self, inputs: Sequence[Tensor], cotangent: Tensor) -> list[Tensor]:
        """Return the gradient in the operand. There is none in x or in the knots."""
        out = super().gradients(inputs, cotangent)
        if self.action == "apply":
            out[4] = DesignOp(self.kind, "transpose")(*inputs[:4], cotangent, inputs[4].shape[-1])
        elif self.action == "transpose":
            out[4] = DesignOp(self.kind, "apply")(*inputs[:4], cotangent)
        elif self.action == "roughness":
            out[4] = self(*inputs[:4], cotangent)
        return out

    def compiled(self, node: Apply) -> tuple[Callable[..., Array], str] | None:
        """Return X b for Numba, since a trace needs it for every draw."""
        if self.action != "apply":
            return None
        return _compiled_product(self.kind, node.inputs[4].ndim), digest(__name__)

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        """Compute the result."""
        x, gamma, z = map(plain, inputs[:3])
        space = self.kind.on(inputs[3])
        if self.action == "matrix":
            outputs[0][0] = products.matrix(space, self.basis, x, gamma, z)
            return
        operand = plain(inputs[4] if inputs[4].ndim == 2 else inputs[4][None])
        if self.action != "transpose":
            out = getattr(products, self.action)(space, x, gamma, z, operand)
        elif space.chord and ((x < space.lower) | (x > space.upper)).any():
            raise ValueError("x is outside the domain, where the curve has no gradient. Widen it.")
        else:
            out = products.transpose(space, x, gamma, z, operand, int(inputs[5]))
        outputs[0][0] = out if inputs[4].ndim == 2 else out[0]


def products_in(
    graphs: Sequence[Tensor], beta: Tensor, stops: Iterable[Tensor] = ()
) -> list[Tensor]:
    """Return the outermost products of X and `beta` in some graphs, not entering `stops`."""
    found = []
    stops = set(stops)
    seen = set()
    pending = list(graphs)
    while pending:
        value = pending.pop()
        if value in seen or value.owner is None or value in stops:
            continue
        seen.add(value)
        op = value.owner.op
        applies = isinstance(op, DesignOp) and op.action == "apply"
        if applies and beta in ancestors([value.owner.inputs[4]], blockers=stops):
            found.append(value)
        else:
            pending.extend(value.owner.inputs)
    return found


class DesignFactorOp(KernelOp):
    """`log_knot_factors`, given gamma, z, domain, sites, counts and the resolution."""

    __props__ = ("settings", "flatness")
    # The last inputs and their result. PyMC's own steps ask again for each of their proposals.
    last: tuple[tuple[bytes, ...], tuple[float, float]] = (), (0.0, 0.0)

    def __init__(self, settings: Settings, flatness: float) -> None:
        super().__init__()
        self.settings, self.flatness = settings, flatness

    def make_node(self, gamma: TensorLike, z: TensorLike, *data: TensorLike) -> Apply:
        """Apply the op."""
        inputs = [pt.as_tensor(gamma).astype("float64"), pt.as_tensor(z).astype("int64"), *data]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(2,))])

    def output_shape(self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """Return the shape of the result."""
        return (pt.constant(2, dtype="int64"),)

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        """Compute the result."""
        gamma, z, domain, sites, counts, resolution = (plain(value) for value in inputs)
        knots = np.sort(gamma[z != 0])
        key = tuple(one.tobytes() for one in (knots, domain, sites, counts, resolution))
        last = self.last
        if last[0] != key:
            last = self.last = key, self._factors(knots, domain, sites, counts, float(resolution))
        outputs[0][0] = np.array(last[1])

    def _factors(
        self, knots: Floats, domain: Floats, sites: Floats, counts: Floats, resolution: float
    ) -> tuple[float, float]:
        settings, rows = self.settings, counts.sum()
        tree = allocate_tree(settings.degree, sites, counts, settings.penalty * rows, queries=0)
        tree.assign(by_rank=settings.by_rank, flatness=self.flatness * rows)
        return log_knot_factors(settings.space(domain), knots, tree, settings.min_gap, resolution)


class ArrayOp(KernelOp):
    """A plain function of arrays, with no gradient and with the shape of its first input."""

    __props__ = ("function",)

    def __init__(self, function: Callable[..., Array]) -> None:
        super().__init__()
        self.function = function

    def __str__(self) -> str:
        """Name the op by its function."""
        return self.function.__name__

    def make_node(self, *values: TensorLike) -> Apply:
        """Apply the op."""
        inputs = [pt.as_tensor(value) for value in values]
        return Apply(self, inputs, [inputs[0].type()])

    def output_shape(self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """Return the shape of the result."""
        return shapes[0]

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        """Compute the result."""
        outputs[0][0] = np.array(self.function(*inputs), node.outputs[0].type.dtype)


@inlined
def space_on(kind: tuple[Any, ...], domain: Floats) -> Space:
    """Do what `Space.on` does, in compiled code, given the fields of a space."""
    degree, natural, periodic, jumps, _, _, chord, drift, damped, below, above = kind
    lower, upper = domain[0], domain[1]
    return Space(degree, natural, periodic, jumps, lower, upper, chord, drift, damped, below, above)


def _compiled_product(kind: Space, ndim: int) -> Callable[..., Floats]:
    """Return X b as a function that Numba can compile."""
    fields, first, contiguous = tuple(kind), (0, 0)[: 3 - ndim], np.ascontiguousarray

    def product(x: Floats, gamma: Floats, z: Ints, domain: Floats, beta: Floats) -> Floats:
        space = space_on(fields, domain)
        knots = contiguous(z).reshape(1, len(z)), contiguous(gamma).reshape(1, len(z))
        draws = contiguous(beta).reshape(1, beta.size // beta.shape[-1], beta.shape[-1])
        return evaluate_draws(space, knots[0], knots[1], draws, contiguous(x), 0)[first]

    return product


@functools.cache
def _register_with_numba() -> None:
    """Teach PyTensor's Numba backend the ops. It is slow to import, so this waits for an op.

    Those that a sampler runs call their kernels directly. The others go through Python, without a
    warning, which costs some microseconds and saves seconds of compiling.
    """
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_and_cache_key(KernelOp)
    def convert(op: KernelOp, node: Apply, **kwargs: object) -> tuple[object, str]:
        types = str([(value.dtype, value.ndim) for value in (*node.inputs, *node.outputs)])
        if (own := op.compiled(node)) is not None:
            key = basic.default_hash_key_from_props(op, types=types, code=own[1])
            return basic.numba_njit(own[0]), key
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            function = basic.generate_fallback_impl(op, node)
        return function, basic.default_hash_key_from_props(op, types=types)
