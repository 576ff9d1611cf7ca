"""PyTensor ops for a curve as a table of its pieces, and for the values and integrals of that.

`numerics.piecewise` describes the table. Each op takes a matrix, the domain and two vectors, and is
one call of a compiled kernel. With `pulls_back` it takes a gradient too, and gives that in the
matrix.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.tensor import TensorLike

from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.ops import KernelOp, space_on
from pymc_auxspline.numerics import integrals, piecewise
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, allocating, digest


@allocating
def _copy(array: Array) -> Array:
    """Return an array in the one layout that the kernels are compiled for."""
    return array.copy()


class _MatrixOp(KernelOp):
    __props__ = ("kind", "option", "pulls_back")

    def __init__(self, kind: Space, option: int = 0, pulls_back: bool = False) -> None:
        super().__init__()
        self.kind, self.option, self.pulls_back = kind, option, pulls_back

    def width(self, length: Tensor) -> Tensor:
        """Return the columns of the result, given the length of the first vector."""
        return length

    def function(self) -> Callable[..., Floats2D]:
        """Return the op as a function of arrays, which Numba can compile."""
        raise NotImplementedError

    def compiled(self, node: Apply) -> tuple[Callable[..., Floats2D], str]:
        """Return that function, and a digest of the code behind it."""
        return self.function(), digest(__name__)

    def make_node(self, *values: TensorLike) -> Apply:
        """Apply the op."""
        inputs = [pt.as_tensor(value).astype("float64") for value in values]
        shape = inputs[0].type.shape if self.pulls_back else (inputs[0].type.shape[0], None)
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])

    def output_shape(self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """Return the shape of the result."""
        return shapes[0] if self.pulls_back else (shapes[0][0], self.width(shapes[2][0]))

    def gradients(self, inputs: Sequence[Tensor], cotangent: Tensor) -> list[Tensor]:
        """Return the gradient in the matrix."""
        out = super().gradients(inputs, cotangent)
        if not self.pulls_back:
            out[0] = type(self)(self.kind, self.option, True)(*inputs, cotangent)
        return out

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        """Compute the result."""
        outputs[0][0] = self.function()(*inputs)


class TableOp(_MatrixOp):
    """The table of a term's curves. Inputs: beta, the domain, gamma and z."""

    def width(self, length: Tensor) -> Tensor:
        """Return the length of a row."""
        return piecewise.row_length(self.kind.degree, length)

    def function(self) -> Callable[..., Floats2D]:
        """Return the op as a function of arrays."""
        kind = tuple(self.kind)

        def forward(beta: Floats2D, domain: Floats, gamma: Floats, z: Floats) -> Floats2D:
            space = space_on(kind, domain)
            return piecewise.tabulate(space, _copy(beta), _copy(gamma), z.astype(np.int64))

        def back(
            beta: Floats2D, domain: Floats, gamma: Floats, z: Floats, gradient: Floats2D
        ) -> Floats2D:
            space, on = space_on(kind, domain), z.astype(np.int64)
            return piecewise.pull_back_table(space, _copy(beta), _copy(gamma), on, _copy(gradient))

        return back if self.pulls_back else forward


class ValuesOp(_MatrixOp):
    """The derivative that `option` counts. Inputs: the table, the domain and x."""

    def gradients(self, inputs: Sequence[Tensor], cotangent: Tensor) -> list[Tensor]:
        """Return the gradients in the table and in x."""
        out = super().gradients(inputs, cotangent)
        if not self.pulls_back:
            out[2] = (cotangent * ValuesOp(self.kind, self.option + 1)(*inputs)).sum(axis=0)
        return out

    def function(self) -> Callable[..., Floats2D]:
        """Return the op as a function of arrays."""
        kind, derivative = tuple(self.kind), self.option

        def forward(table: Floats2D, domain: Floats, x: Floats) -> Floats2D:
            return piecewise.values(space_on(kind, domain), _copy(table), _copy(x), derivative)

        def back(table: Floats2D, domain: Floats, x: Floats, gradient: Floats2D) -> Floats2D:
            return piecewise.pull_back_values(
                space_on(kind, domain), _copy(table), _copy(x), derivative, _copy(gradient)
            )

        return back if self.pulls_back else forward


class IntegralsOp(_MatrixOp):
    """Integrals, of the exponential if `option`. Inputs: the table, the domain and the limits."""

    def gradients(self, inputs: Sequence[Tensor], cotangent: Tensor) -> list[Tensor]:
        """Return the gradients in the table and in the limits."""
        out = super().gradients(inputs, cotangent)
        for place, sign in () if self.pulls_back else ((2, -1.0), (3, 1.0)):
            integrand = ValuesOp(self.kind)(*inputs[:2], inputs[place])
            integrand = pt.exp(integrand) if self.option else integrand
            out[place] = sign * (cotangent * integrand).sum(axis=0)
        return out

    def function(self) -> Callable[..., Floats2D]:
        """Return the op as a function of arrays."""
        kind, exp = tuple(self.kind), bool(self.option)

        def forward(table: Floats2D, domain: Floats, lower: Floats, upper: Floats) -> Floats2D:
            space = space_on(kind, domain)
            return integrals.integrals(space, _copy(table), _copy(lower), _copy(upper), exp)

        def back(
            table: Floats2D, domain: Floats, lower: Floats, upper: Floats, gradient: Floats2D
        ) -> Floats2D:
            space = space_on(kind, domain)
            return integrals.pull_back_integrals(
                space, _copy(table), _copy(lower), _copy(upper), exp, _copy(gradient)
            )

        return back if self.pulls_back else forward
