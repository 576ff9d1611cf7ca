"""PyTensor ops over the kernels."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from pymc_auxspline import compat
from pymc_auxspline.numerics import products
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.gram import DesignLimits
from pymc_auxspline.numerics.jit import NUMERICS_DIGEST, plain

Kind = tuple[int, bool, bool, bool]  # The first four fields of a `Space`.


class _KernelOp(compat.Op):
    """An op whose value is one function of arrays, on every backend."""

    def __init__(self) -> None:
        _register_with_numba()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        _register_with_numba()

    def gradients(self, inputs: Any, cotangent: Any) -> Any:
        return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]


class DesignOp(_KernelOp):
    """The design matrix X(x, gamma, z): itself, or its product with coefficients.

    The action "matrix" builds X in some basis. "apply" gives X b, and "transpose" its gradient
    X'u, both in B-splines and without building X. Inputs: x, gamma, z, domain, then the operand.
    For "transpose" there follows the length of b.
    """

    __props__ = ("kind", "action", "basis")

    def __init__(self, kind: Kind, action: str, basis: str = "bspline") -> None:
        super().__init__()
        self.kind, self.action, self.basis = kind, action, basis

    def make_node(self, x: Any, gamma: Any, z: Any, domain: Any, *rest: Any) -> Apply:
        """Apply the op."""
        x, gamma, domain = (pt.as_tensor(value).astype("float64") for value in (x, gamma, domain))
        inputs = [x, gamma, pt.as_tensor(z).astype("int64"), domain, *map(pt.as_tensor, rest)]
        shape: tuple[int | None, ...]
        if self.action == "matrix":
            slots = gamma.type.shape[0]
            shape = (x.type.shape[0], None if slots is None else slots + self.kind[0] + 1)
        else:
            inputs[4] = inputs[4].astype("float64")
            shape = (
                *inputs[4].type.shape[:-1],
                x.type.shape[0] if self.action == "apply" else None,
            )
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])

    def output_shape(self, node: Apply, shapes: Any) -> Any:
        """Return the shape of the result."""
        if self.action == "matrix":
            return (shapes[0][0], shapes[1][0] + self.kind[0] + 1)
        return (*shapes[4][:-1], shapes[0][0] if self.action == "apply" else node.inputs[5])

    def gradients(self, inputs: Any, cotangent: Any) -> Any:
        """Return the gradient in the operand. There is none in x or in the knots."""
        out = super().gradients(inputs, cotangent)
        if self.action == "apply":
            out[4] = DesignOp(self.kind, "transpose")(*inputs[:4], cotangent, inputs[4].shape[-1])
        elif self.action == "transpose":
            out[4] = DesignOp(self.kind, "apply")(*inputs[:4], cotangent)
        return out

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        """Compute the result."""
        x, gamma, z, domain = (plain(value) for value in inputs[:4])
        space = Space(*self.kind, float(domain[0]), float(domain[1]))
        if self.action == "matrix":
            outputs[0][0] = products.matrix(space, self.basis, x, gamma, z)
            return
        operand = plain(np.atleast_2d(inputs[4]))
        if self.action == "apply":
            out = products.apply(space, x, gamma, z, operand)
        else:
            out = products.transpose(space, x, gamma, z, operand, int(inputs[5]))
        outputs[0][0] = out if inputs[4].ndim == 2 else out[0]

    def for_numba(self, node: Apply) -> Any:
        """Return a compiled form of the op, if it is on the sampler's hot path."""
        if self.action != "apply":
            return None
        degree, natural, periodic, jumps = self.kind
        row = 0 if node.inputs[4].ndim == 1 else None

        @numba.njit
        def apply(x: Any, gamma: Any, z: Any, domain: Any, operand: Any) -> Any:
            space = Space(degree, natural, periodic, jumps, domain[0], domain[1])
            beta = operand.copy().reshape((-1, operand.shape[-1]))
            return products.apply(space, x.copy(), gamma.copy(), z.copy(), beta)

        @numba.njit
        def apply_one(x: Any, gamma: Any, z: Any, domain: Any, operand: Any) -> Any:
            return apply(x, gamma, z, domain, operand)[0]

        return apply if row is None else apply_one


class DesignFactorOp(_KernelOp):
    """`log_design_factor` of gamma, z, domain, sites and counts."""

    __props__ = ("kind", "limits")

    def __init__(self, kind: Kind, limits: DesignLimits) -> None:
        super().__init__()
        self.kind, self.limits = kind, tuple(limits)

    def make_node(self, gamma: Any, z: Any, *data: Any) -> Apply:
        """Apply the op."""
        inputs = [pt.as_tensor(gamma).astype("float64"), pt.as_tensor(z).astype("int64"), *data]
        return Apply(self, inputs, [pt.dscalar()])

    def output_shape(self, node: Apply, shapes: Any) -> Any:
        """Return the shape of the result."""
        return ()

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        """Compute the result."""
        gamma, z, domain, sites, counts = (plain(value) for value in inputs)
        space = Space(*self.kind, float(domain[0]), float(domain[1]))
        outputs[0][0] = np.array(
            products.log_design_factor(space, gamma, z, sites, counts, DesignLimits(*self.limits))
        )

    def for_numba(self, node: Apply) -> Any:
        """Return a compiled form of the op."""
        (degree, natural, periodic, jumps), (min_gap, leverage, condition) = self.kind, self.limits

        @numba.njit
        def log_factor(gamma: Any, z: Any, domain: Any, sites: Any, counts: Any) -> Any:
            space = Space(degree, natural, periodic, jumps, domain[0], domain[1])
            limits = DesignLimits(min_gap, leverage, condition)
            return np.array(
                products.log_design_factor(
                    space, gamma.copy(), z.copy(), sites.copy(), counts.copy(), limits
                )
            )

        return log_factor


class ArrayOp(_KernelOp):
    """A plain function of arrays, with no gradient and with the shape of its first input."""

    __props__ = ("function",)

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def __str__(self) -> str:
        """Name the op by its function."""
        return self.function.__name__

    def make_node(self, *values: Any) -> Apply:
        """Apply the op."""
        inputs = [pt.as_tensor(value) for value in values]
        return Apply(self, inputs, [inputs[0].type()])

    def output_shape(self, node: Apply, shapes: Any) -> Any:
        """Return the shape of the result."""
        return shapes[0]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        """Compute the result."""
        outputs[0][0] = np.array(self.function(*inputs), node.outputs[0].type.dtype)

    def for_numba(self, node: Apply) -> None:
        """Leave the op to run in Python."""


@functools.cache
def _register_with_numba() -> None:
    """Teach PyTensor's Numba backend the ops. It is slow to import, so this waits for an op."""
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_and_cache_key(_KernelOp)
    def convert(op: Any, node: Apply, **kwargs: Any) -> tuple[Any, str]:
        function = op.for_numba(node)
        if function is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Numba will use object mode")
                function = basic.generate_fallback_impl(op, node)
        return function, basic.default_hash_key_from_props(
            op, kernels=NUMERICS_DIGEST, types=str([value.type for value in node.inputs])
        )
