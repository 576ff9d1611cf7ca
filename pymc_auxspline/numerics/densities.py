"""The default priors on c and on the level. The model and the moves both read them here."""

from typing import Any

import numpy as np

from pymc_auxspline.numerics.jit import inlined

# P(c > u n) = (1 + u)**-C_TAIL: the hyper-g/n prior of Liang et al. (2008) with their a = 3.
C_TAIL = 0.5


@inlined
def c_log_density(c: Any, n: Any) -> Any:
    """Return the log prior density of c, for n rows. Takes numbers or tensors."""
    return np.log(C_TAIL / n) - (1.0 + C_TAIL) * np.log1p(c / n)
