"""y ~ Bernoulli(p), which is a binomial with one trial."""

from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special

from pymc_auxspline.data import inputs
from pymc_auxspline.families.base import Data, Remedies
from pymc_auxspline.families.binomial import Binomial
from pymc_auxspline.numerics.jit import Floats, Numbers


class Bernoulli(Binomial):
    """Zeros and ones."""

    distribution = pm.Bernoulli
    extras = ()
    noises = ("ar",)
    remedies: ClassVar[Remedies] = {}

    def check(self, y: Floats, given: Data, link: str) -> tuple[Data, Numbers]:
        """Refuse any other value."""
        other = (y != 0) & (y != 1) & ~np.isnan(y)
        inputs.refuse_rows(other, "y is neither 0 nor 1", "Give 0 and 1, or use family='binomial'.")
        return {}, special.logit((np.nansum(y) + 0.5) / (np.isfinite(y).sum() + 1.0))


FAMILY = Bernoulli()
