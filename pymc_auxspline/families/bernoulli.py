"""y ~ Bernoulli(p), which is a binomial with one trial."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from scipy import special

from pymc_auxspline.data import inputs
from pymc_auxspline.families.base import Data, Known, Sums
from pymc_auxspline.families.binomial import Binomial
from pymc_auxspline.model.algebra import Splitter
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.numerics.jit import Array, Floats, Numbers


class Bernoulli(Binomial):
    """Zeros and ones."""

    op = pm.Bernoulli.rv_type
    extras = ()
    if_overdispersed = ""

    def check(self, y: Floats, given: Data, link: str) -> tuple[Data, Numbers]:
        """Refuse any other value."""
        other = (y != 0) & (y != 1) & ~np.isnan(y)
        inputs.refuse_rows(other, "y is neither 0 nor 1", "Give 0 and 1, or use family='binomial'.")
        return {}, special.logit((np.nansum(y) + 0.5) / (np.isfinite(y).sum() + 1.0))

    def observe(self, name: str, values: Sequence[Tensor], known: Known, y: Array) -> None:
        """Add the likelihood."""
        pm.Bernoulli(name, *values, observed=y)

    def read(self, split: Splitter, link: str, *arguments: Tensor) -> Sums:
        """Read p."""
        return Sums([split.logit(*arguments)])


FAMILY = Bernoulli()
