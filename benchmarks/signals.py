"""Simulated data: the paper's examples, Donoho and Johnstone's signals, and some more shapes."""

import zlib
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

PAPER = [("1", 20), ("1", 100), ("2", 20), ("2", 200), ("3", 20), ("3", 101)]
DONOHO = [(name, 2048) for name in ("doppler", "heavisine", "blocks", "bumps")]
OTHER = [("line", 50), ("sine", 100), ("logistic", 60), ("kink", 150), ("spike", 1000)]

# Donoho and Johnstone (1994), table 1.
_AT = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.40, 0.44, 0.65, 0.76, 0.78, 0.81])
_STEPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
_HEIGHTS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
_WIDTHS = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000

CURVES = {
    "1": lambda x: (stats.norm.pdf(x, 0.15, 0.05) + stats.norm.pdf(x, 0.6, 0.2)) / 4,
    "2": lambda x: np.sin(2 * (4 * x - 2)) + 2 * np.exp(-16 * (4 * x - 2) ** 2),
    "3": lambda x: np.sin(4 * x - 2) + 2 * np.exp(-30 * (4 * x - 2) ** 2),
    "poisson": lambda x: 2 * x + np.cos(4 * np.pi * x),
    "doppler": lambda x: np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05)),
    "heavisine": lambda x: 4 * np.sin(4 * np.pi * x) - np.sign(x - 0.3) - np.sign(0.72 - x),
    "blocks": lambda x: (x[:, None] >= _AT) @ _STEPS,
    "bumps": lambda x: (1 + np.abs(x[:, None] - _AT) / _WIDTHS) ** -4.0 @ _HEIGHTS,
    "line": lambda x: x,
    "sine": lambda x: np.sin(4 * np.pi * x),
    "logistic": lambda x: 2 / (1 + np.exp(-15 * (x - 0.5))),
    "kink": lambda x: 4 * np.abs(x - 0.4),
    "spike": lambda x: np.sin(3 * x) + 2.5 * np.exp(-0.5 * ((x - 0.62) / 0.0015) ** 2),
}


class Series(NamedTuple):
    """One simulated data set, and the curve behind it."""

    x: Any
    y: Any
    truth: Any


def simulate(name: str, n: int, seed: int) -> Series:
    """Simulate one data set."""
    rng = np.random.default_rng([seed, n, zlib.crc32(name.encode())])
    donoho = name in dict(DONOHO)
    if donoho:
        x = np.arange(1, n + 1) / n
    else:
        x = np.linspace(0, 1, n) if name in ("3", "spike") else np.sort(rng.uniform(size=n))
    truth = CURVES[name](x)
    if name == "poisson":
        return Series(x, rng.poisson(np.exp(truth)), truth)
    if donoho:
        truth = 7 * truth / truth.std()
    return Series(x, rng.normal(truth, 1.0 if donoho else 0.25 if name == "1" else 0.3), truth)
