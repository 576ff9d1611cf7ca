"""Maps to the scale on which effects add: of the mean, as a link, or of y, as a transform."""

from typing import ClassVar

import numpy as np
from scipy import special

from pymc_auxspline.numerics.jit import Floats, Numbers
from pymc_auxspline.numerics.precision import LARGEST_EXPONENT
from pymc_auxspline.numerics.shapes import exponential


class Link:
    """The identity. The other links override what differs."""

    name: ClassVar[str] = "identity"
    inverse_label: ClassVar[str] = "{}"
    multiplies: ClassVar[bool] = False  # An effect is a ratio, and so may be given in percent.

    def __reduce__(self) -> str:
        """Travel to another process by name."""
        return self.name.upper()

    def __repr__(self) -> str:
        return self.name

    def apply(self, y: Floats) -> Floats:
        """Return y on this scale."""
        return y

    def invert(self, eta: Floats) -> Floats:
        """Return values on this scale in the units of y."""
        return eta

    def invert_series(self, taylor: Floats) -> Floats:
        """Do the same for the Taylor coefficients of a curve, which lie along the last axis."""
        return taylor

    def mean_of_inverse(self, mean: Floats, variance: Numbers) -> Floats:
        """Return the mean, in the units of y, of a normal variable on this scale."""
        return mean

    def slope(self, y: Floats) -> Numbers:
        """Return the derivative of the inverse, where its value is y."""
        return 1.0

    def log_jacobian(self, eta: Floats) -> Numbers:
        """Return what takes a log density on this scale to one in the units of y."""
        return -np.log(self.slope(self.invert(eta)))

    def without(self, y: Floats, effect: Numbers) -> Floats:
        """Take an effect on this scale out of y."""
        return y - effect


class LogLink(Link):
    """The logarithm."""

    name, inverse_label, multiplies = "log", "exp({})", True

    def apply(self, y: Floats) -> Floats:
        """Take logs."""
        return np.log(y)

    def invert(self, eta: Floats) -> Floats:
        """Return the exponential, without overflow."""
        return np.exp(np.minimum(eta, LARGEST_EXPONENT))

    def invert_series(self, taylor: Floats) -> Floats:
        """Return the series of the exponential."""
        return exponential(taylor)

    def mean_of_inverse(self, mean: Floats, variance: Numbers) -> Floats:
        """Return the mean of a log-normal variable."""
        return self.invert(mean + 0.5 * variance)

    def slope(self, y: Floats) -> Numbers:
        """Return y."""
        return y

    def without(self, y: Floats, effect: Numbers) -> Floats:
        """Divide, so that a zero stays one."""
        return y / np.exp(effect)


class LogitLink(Link):
    """The log odds. It is only ever a link, since a proportion may be exactly 0 or 1."""

    name, inverse_label = "logit", "logistic({})"

    def apply(self, y: Floats) -> Floats:
        """Return the log odds."""
        return np.asarray(special.logit(y))

    def invert(self, eta: Floats) -> Floats:
        """Return the probability."""
        return np.asarray(special.expit(eta))

    def invert_series(self, taylor: Floats) -> Floats:
        """Refuse, since no curve is reported through this link."""
        raise NotImplementedError

    def mean_of_inverse(self, mean: Floats, variance: Numbers) -> Floats:
        """Refuse, as `invert_series` does."""
        raise NotImplementedError

    def slope(self, y: Floats) -> Numbers:
        """Return y (1 - y)."""
        return y * (1.0 - y)

    def without(self, y: Floats, effect: Numbers) -> Floats:
        """Leave y as it is, since no effect could be taken out of its zeros and ones."""
        return y


IDENTITY, LOG, LOGIT = Link(), LogLink(), LogitLink()
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT)}
