"""The shapes in which a pooled level's curve departs from the common one.

There are three kinds, each with a learned sd of its own: a level, a slope, and waves. The waves'
sizes fall as the square of their frequency, as those of a curve with penalised curvature do.
"""

from types import ModuleType

import numpy as np

from pymc_auxspline.numerics.jit import Floats

KINDS = ("level", "slope", "wave")
# Any further wave would have less than a twentieth of the first one's size.
WAVES = 8
_ORDERS = np.arange(1.0, WAVES + 1.0)
# With two ends, wave j is cos((j + 1) pi v). Its size is 1 / (j + 1.5)**2, over that of the first.
_SIZES = (2.5 / (_ORDERS + 1.5)) ** 2
# This gives a slope the variance of one over even v.
_UNIT_SLOPE = 12.0**0.5


def shapes(
    v: Floats, periodic: bool, derivative: int = 0, xp: ModuleType = np
) -> dict[str, Floats]:
    """Return each kind's basis, (n, its size), at v: x scaled so that the domain is [0, 1].

    `xp` is NumPy or PyTensor. Beyond the domain only the slope goes on.
    """
    v = v[:, None]
    found = {"level": 0.0 * v + float(derivative == 0)}
    if periodic:
        order = np.ceil(_ORDERS / 2.0)
        speed = 2.0 * np.pi * order
        phase = 0.5 * np.pi * (_ORDERS % 2)
        size = order**-2.0
    else:
        line = v - 0.5 if derivative == 0 else 0.0 * v + float(derivative == 1)
        found["slope"] = _UNIT_SLOPE * line
        speed = np.pi * (_ORDERS + 1.0)
        phase = 0.0 * _ORDERS
        size = _SIZES if derivative == 0 else ((v >= 0.0) & (v <= 1.0)) * _SIZES
        v = xp.clip(v, 0.0, 1.0)
    turned = phase + 0.5 * np.pi * derivative
    found["wave"] = xp.cos(speed * v + turned) * (2.0**0.5 * size * speed**derivative)
    return found
