"""Random walks side by side, whose steps are mostly small and now and then all large at once."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike
from pytensor.tensor.random.utils import normalize_size_param

from pymc_auxspline import compat
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.autoregression import STEP_FREEDOM


class WalksRV(SymbolicRandomVariable):
    """Draws the steps, and adds them up."""

    name = "walks"
    extended_signature = "[rng],[size],(),(t,a)->[rng],(t,a)"
    _print_name = ("Walks", "\\operatorname{Walks}")

    @classmethod
    def rv_op(
        cls, sd: Tensor, widths: Tensor, *, size: Tensor | None = None, rng: Tensor | None = None
    ) -> Tensor:
        """Make the variable."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        inner = [sd.type(), widths.type()]
        next_rng, steps = compat.draw(pt.random.normal, rng, 0.0, inner[0] * inner[1])
        half = pt.full_like(inner[1][:, :1], 0.5 * STEP_FREEDOM)
        next_rng, precisions = compat.draw(pm.Gamma.rv_op, next_rng, half, 1.0 / half)
        walks = pt.cumsum(steps / pt.sqrt(precisions), axis=0)
        return cls(inputs=[rng, size, *inner], outputs=[next_rng, walks])(rng, size, sd, widths)


class Walks(Continuous):
    """Walks from zero, of shape (times, walks). The steps at one time are jointly Student.

    Multiplied by the harmonics of a period, they let a season's shape drift. With five degrees of
    freedom, one step may be a whole new shape.

    Parameters
    ----------
    sd : scalar
        The scale of a step.
    widths : array of shape (times, walks)
        What multiplies `sd` for each step.

    Examples
    --------
    >>> two_walks = pm.draw(pas.Walks.dist(0.1, np.ones((30, 2))))
    """

    rv_type = WalksRV
    rv_op = WalksRV.rv_op

    @classmethod
    def dist(cls, sd: TensorLike, widths: TensorLike, **kwargs: object) -> Tensor:
        """Make an unnamed variable. Its steps have the scales sd * widths."""
        parameters = [pt.as_tensor(value).astype("float64") for value in (sd, widths)]
        if parameters[0].ndim or parameters[1].ndim != 2:
            raise ValueError(
                f"sd has {parameters[0].ndim} dimensions and widths {parameters[1].ndim}. Give one "
                "sd, and widths of shape (times, walks), such as np.ones((10, 2))."
            )
        return super().dist(parameters, **kwargs)

    def support_point(rv: Tensor, size: Tensor, sd: Tensor, widths: Tensor) -> Tensor:
        """Return zeros."""
        return pt.zeros_like(widths)

    def logp(value: Tensor, sd: Tensor, widths: Tensor) -> Tensor:
        """Return the log density."""
        steps = pt.concatenate([value[:1], pt.diff(value, axis=0)]) / (sd * widths)
        walks = widths.shape[1].astype("float64")
        power = 0.5 * (STEP_FREEDOM + walks)
        constant = pt.gammaln(power) - pt.gammaln(0.5 * STEP_FREEDOM)
        constant -= 0.5 * walks * np.log(STEP_FREEDOM * np.pi)
        each = constant - power * pt.log1p((steps**2).sum(axis=1) / STEP_FREEDOM)
        return each.sum() - pt.log(sd * widths).sum()
