"""Maps to the scale on which effects add: of the mean, as a link, or of y, as a transform."""

import functools

import numpy as np
from scipy import special

from pymc_auxspline.numerics.jit import Floats, Numbers
from pymc_auxspline.numerics.precision import LARGEST_EXPONENT
from pymc_auxspline.numerics.shapes import exponential

# The points of a quadrature over a normal law.
NODES = 24


class Link:
    """The identity. The other links override what differs."""

    name, label, inverse_label = "identity", "{}", "{}"
    multiplies = False  # An effect is a ratio, and so may be given in percent.

    def __reduce__(self) -> tuple[object, tuple[str]]:
        """Travel to another process by name."""
        return link_named, (self.name,)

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

    name, label, inverse_label, multiplies = "log", "log({})", "exp({})", True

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
    """The log odds."""

    name, label, inverse_label = "logit", "logit({})", "logistic({})"

    def apply(self, y: Floats) -> Floats:
        """Return the log odds."""
        return np.asarray(special.logit(y))

    def invert(self, eta: Floats) -> Floats:
        """Return the probability."""
        with np.errstate(over="ignore"):  # This is twice as quick as SciPy's `expit`.
            return np.asarray(1.0 / (1.0 + np.exp(-eta)))

    def invert_series(self, taylor: Floats) -> Floats:
        """Return the series of p, from p' = p (1 - p) f'."""
        out, slope = np.empty(taylor.shape), np.empty(taylor.shape)
        out[..., 0] = self.invert(taylor[..., 0])
        for n in range(1, taylor.shape[-1]):
            slope[..., n - 1] = out[..., n - 1] - (out[..., :n] * out[..., n - 1 :: -1]).sum(
                axis=-1
            )
            out[..., n] = sum(k * taylor[..., k] * slope[..., n - k] for k in range(1, n + 1)) / n
        return out

    def mean_of_inverse(self, mean: Floats, variance: Numbers) -> Floats:
        """Return the mean of a logit-normal variable, by Gauss and Hermite's rule."""
        sd, rule = np.sqrt(variance), zip(*special.roots_hermitenorm(NODES), strict=True)
        total = sum(weight * self.invert(mean + sd * node) for node, weight in rule)
        return np.asarray(total / np.sqrt(2.0 * np.pi))

    def slope(self, y: Floats) -> Numbers:
        """Return y (1 - y)."""
        return y * (1.0 - y)

    def without(self, y: Floats, effect: Numbers) -> Floats:
        """Leave y as it is, since no effect could be taken out of its zeros and ones."""
        return y


IDENTITY, LOG, LOGIT = Link(), LogLink(), LogitLink()
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT)}


class Bounded(Link):
    """The log odds of y's place between two bounds, or the log of its distance from one.

    A y that is within a margin of its bound is moved in to that margin.
    """

    def __init__(self, lower: float, upper: float, above: float, below: float) -> None:
        self.name = f"bounds {lower!r} {upper!r} {above!r} {below!r}"
        self.inside = lower + above, upper - below
        self.base = LOGIT if np.isfinite(upper - lower) else LOG
        self.origin = lower if np.isfinite(lower) else upper
        self.sign = 1.0 if np.isfinite(lower) else -1.0
        self.width = upper - lower if self.base is LOGIT else self.sign
        self.multiplies = lower == 0.0 and self.base is LOG
        self.label = f"logit({{}} from {lower:g} to {upper:g})"
        if self.base is LOG:
            self.label = f"log({{}} - {lower:g})" if self.sign > 0 else f"-log({upper:g} - {{}})"

    def apply(self, y: Floats) -> Floats:
        """Return y on this scale."""
        return self.sign * self.base.apply((np.clip(y, *self.inside) - self.origin) / self.width)

    def invert(self, eta: Floats) -> Floats:
        """Return values between the bounds."""
        return self.origin + self.width * self.base.invert(self.sign * eta)

    def invert_series(self, taylor: Floats) -> Floats:
        """Return the series of those."""
        out = self.width * self.base.invert_series(self.sign * taylor)
        out[..., 0] += self.origin
        return out

    def mean_of_inverse(self, mean: Floats, variance: Numbers) -> Floats:
        """Return their mean."""
        return self.origin + self.width * self.base.mean_of_inverse(self.sign * mean, variance)

    def slope(self, y: Floats) -> Numbers:
        """Return their derivative."""
        return abs(self.width) * self.base.slope((y - self.origin) / self.width)

    def without(self, y: Floats, effect: Numbers) -> Floats:
        """Go to this scale and back."""
        return self.invert(self.apply(y) - effect)


@functools.cache
def bounded(*numbers: float) -> Link:
    """Return the one `Bounded` that has these bounds and margins."""
    return Bounded(*map(float, numbers))


def link_named(name: str) -> Link:
    """Return a link or a transform by its `name`."""
    return LINKS.get(name) or bounded(*map(float, name.split()[1:]))
