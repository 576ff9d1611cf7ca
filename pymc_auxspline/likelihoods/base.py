"""What a likelihood must provide."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import stats

from pymc_auxspline.numerics.jit import Floats, Ints, Numbers

# The parameters, each on the scale of its link: a number, or a value for each row.
Linked = Sequence[Any]
Law: TypeAlias = stats.distributions.rv_frozen
_NO_FLOATS, _NO_INTS = np.empty(0), np.empty(0, np.int64)


class Whitening(NamedTuple):
    """A likelihood that is normal in the first parameter, mu.

    With r = response - mu, the values own * r - lag * r[previous] are independent, with one sd.
    """

    response: Floats
    own: Floats | None = None  # None for all ones.
    lag: Floats | None = None
    previous: Ints | None = None

    def arrays(self) -> tuple[Floats, Floats, Ints]:
        """Return own, lag and previous for a kernel, with no entries in place of None."""
        own = _NO_FLOATS if self.own is None else self.own
        if self.lag is None or self.previous is None:
            return own, _NO_FLOATS, _NO_INTS
        return own, self.lag, self.previous

    def apply(self, residuals: Floats) -> Floats:
        """Whiten a vector."""
        white = residuals if self.own is None else self.own * residuals
        return white if self.lag is None else white - self.lag * residuals[self.previous]


class Likelihood:
    """The density of some observed rows, as a function of the linked parameters."""

    # True if `whitening` is exact: as it is, or given what `redraw` drew last.
    normal: ClassVar[bool] = False
    # True if the second parameter is the log of a factor on the whitened sd, and nothing else.
    scale_free: bool = False
    plain: ClassVar[bool] = False  # Rows that have one value of that have one weight.
    correlated: ClassVar[bool] = False

    def __init__(self, y: Floats) -> None:
        self.y = np.asarray(y, float)
        self.version = 0  # Rises whenever `redraw` changes the whitening.

    def log(self, eta: Linked) -> float:
        """Return the log-likelihood, up to a constant. It may be NaN where it is impossible."""
        raise NotImplementedError

    def slope(self, eta: Linked, which: int) -> Floats:
        """Return its derivative in each row's value of the first or the second parameter."""
        raise NotImplementedError

    def whitening(self, eta: Linked) -> Whitening:
        """Return the normal form, for a whitened sd of one. `eta[0]` is not read."""
        raise NotImplementedError

    def redraw(self, eta: Callable[[], Linked], rng: np.random.Generator) -> None:
        """Draw whatever makes the likelihood normal, given the parameters."""

    def guess(self, holding: bool) -> None:
        """Set what `redraw` draws from the data alone and hold it there, or let it go again."""

    def given(self, rows: Linked) -> Callable[[Sequence[float]], float]:
        """Return the log-likelihood as a function of numbers that are added to the parameters."""
        return lambda levels: self.log([a + b for a, b in zip(rows, levels, strict=True)])

    @staticmethod
    def law(eta: Linked, given: Numbers) -> Law:
        """Return each row's SciPy distribution. `given` is its trials, threshold or floor."""
        raise NotImplementedError

    def total(self, value: Numbers) -> float:
        """Sum a parameter over the rows."""
        return float(
            value.sum() if isinstance(value, np.ndarray) and value.ndim else value * len(self.y)
        )
