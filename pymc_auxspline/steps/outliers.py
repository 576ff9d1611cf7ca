"""A step for outliers' classes that no reading claims, such as those that a potential reads.

PyMC would give them to `Metropolis`, which changes every row at once and so never moves.
"""

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import RandomGenerator, get_random_generator

from pymc_auxspline import compat
from pymc_auxspline.model.autoregressive import OutliersRV
from pymc_auxspline.model.graphs import Tensor, reads
from pymc_auxspline.numerics.autoregression import CHANCES
from pymc_auxspline.sampler.metropolis import accept
from pymc_auxspline.steps.functions import CompileOptions, Point, PointFunction, add_up, log_factors

# Rows to visit in one draw. Each visit evaluates the whole likelihood.
MOST_VISITS = 200


class OutlierStep(compat.ChainHooks, BlockedStep):
    """Proposes another class for one row at a time.

    The new class is uniform among the others, so the proposal is symmetric and the ratio is that
    of the model's density.
    """

    name = "outliers"
    _state_class = StepMethodState

    def __init__(
        self,
        vars: list[Tensor],
        *,
        model: pm.Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: CompileOptions = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = [model.rvs_to_values.get(one, one) for one in vars]
        self.rng = get_random_generator(rng)
        self.var_names = [value.name for value in self.vars]
        factors = log_factors(model, [])
        self.densities = {
            value.name: PointFunction(
                model,
                [value],
                add_up([one for one in factors if reads(one, [value])]),
                compile_kwargs or {},
            )
            for value in self.vars
        }

    def start_chain(self, rng: np.random.Generator) -> None:
        """Take the generator of a new chain."""
        self.rng = rng

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """Visit some rows."""
        for name, density in self.densities.items():
            density.bind(point)
            classes = np.array(point[name], density.inputs[0].dtype)
            here = float(density(classes))
            for row in self.rng.permutation(len(classes))[:MOST_VISITS]:
                old = classes[row]
                classes[row] = (old + self.rng.integers(1, len(CHANCES))) % len(CHANCES)
                there = float(density(classes))
                if accept(self.rng, there - here):
                    here = there
                else:
                    classes[row] = old
            point = point | {name: classes}
        return point, []

    @staticmethod
    def competence(var: Tensor, has_grad: bool) -> Competence:
        """Take outliers' classes, unless `SplineStep` does."""
        return (
            Competence.PREFERRED
            if isinstance(var.owner.op, OutliersRV)
            else Competence.INCOMPATIBLE
        )


STEP_METHODS.append(OutlierStep)
