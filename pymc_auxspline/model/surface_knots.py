"""The knots of a surface as a random variable, and their sum as an op."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorLike

from pymc_auxspline.model.callers import refuse_unsuited_methods
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.ops import KernelOp
from pymc_auxspline.model.variables import TermRV, seeded
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D
from pymc_auxspline.numerics.surface import HEIGHT, KIND, LOG_UNIFORM, LOWER, PARTS, UPPER, Plane


class SurfaceKnotsRV(TermRV):
    """A table of knots. Its parameters are the sd of the heights, x, p(count) and `pure`."""

    name = "surface_knots"
    _print_name = ("SurfaceKnots", "\\operatorname{SurfaceKnots}")


def some_knots(slots: int, count: int, sd: float, rng: np.random.Generator) -> Floats2D:
    """Draw a table from the prior, given the count."""
    table = np.zeros((slots, len(PARTS)))
    table[:count, :HEIGHT] = rng.uniform(LOWER, UPPER, (count, HEIGHT))
    table[:count, KIND] = np.floor(table[:count, KIND])
    table[:count, HEIGHT] = sd * rng.standard_normal(count)
    return table


def draw_knots(start: Floats2D, seed: Array, sd: Array, log_prior: Floats) -> Floats2D:
    """Draw a table from the prior."""
    rng = np.random.default_rng(int(seed))
    count = rng.choice(len(log_prior), p=np.exp(log_prior))
    return some_knots(len(start), int(count), float(sd), rng)


def make(sd: Tensor, training_x: Tensor, log_prior: Tensor, pure: bool) -> Tensor:
    """Make the variable, which starts with no knots."""
    start = pt.constant(np.zeros((log_prior.type.shape[0] - 1, len(PARTS))), dtype="float64")
    draw = seeded(draw_knots, lambda sd, training_x, log_prior, pure: (sd, log_prior))
    return SurfaceKnotsRV.build(draw, start, sd, training_x, log_prior, pt.constant(int(pure)))


@_logprob.register(SurfaceKnotsRV)
def _logp(op: Op, values: Sequence[Tensor], *parameters: Tensor, **kwargs: object) -> Tensor:
    """Return p(count), times the density of the rows in use. The others must be zero."""
    (table,), (sd, _, log_prior, _) = values, parameters[2:]
    refuse_unsuited_methods(table)
    count, shapes = pt.neq(table[:, KIND], 0).sum(), table[:, :HEIGHT]
    inside = pt.all((shapes >= LOWER) & (shapes <= UPPER), axis=1) & pt.eq(table[:, KIND] % 1, 0)
    allowed = pt.switch(pt.arange(table.shape[0]) < count, inside, pt.all(pt.eq(table, 0), axis=1))
    each = np.float64(LOG_UNIFORM - 0.5 * np.log(2.0 * np.pi)) - pt.log(sd)
    total = log_prior[count] + count * each - 0.5 * ((table[:, HEIGHT] / sd) ** 2).sum()
    return pt.switch(pt.all(allowed) & (sd > 0.0), total, -np.inf)


class SurfaceOp(KernelOp):
    """What a table of knots adds at some x. Its inputs are x, the table and the training x."""

    __props__ = ("pure",)

    def __init__(self, pure: bool) -> None:
        super().__init__()
        self.pure = pure

    def make_node(self, *values: TensorLike) -> Apply:
        """Apply the op."""
        inputs = [pt.as_tensor(value).astype("float64") for value in values]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=inputs[0].type.shape[:1])])

    def output_shape(self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """Return the shape of the result."""
        return shapes[0][:1]

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        """Compute the result."""
        x, table, training_x = inputs
        outputs[0][0] = Plane(training_x, self.pure).evaluate(table[None], x)[0]
