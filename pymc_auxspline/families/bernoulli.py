"""y ~ Bernoulli(p), which is a binomial with one trial."""

from typing import ClassVar

import numpy as np
import pymc as pm

from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Remedies
from pymc_auxspline.families.binomial import Binomial


class Bernoulli(Binomial):
    """Zeros and ones."""

    distribution = pm.Bernoulli
    levels = (0, 1)
    extras = ()
    noises = ("ar",)
    remedies: ClassVar[Remedies] = {}

    def check(self, response: Response) -> None:
        """Refuse any other value."""
        other = (response.y != 0) & (response.y != 1) & ~np.isnan(response.y)
        inputs.refuse_rows(other, "y is neither 0 nor 1", "Give 0 and 1, or use family='binomial'.")


FAMILY = Bernoulli()
